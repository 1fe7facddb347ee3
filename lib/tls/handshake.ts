import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { createSecureContext, TLSSocket } from "node:tls";
import { concatBytes } from "../bytes.ts";
import { messageOf } from "../errors.ts";
import type { ClientCertificate } from "../net/connection.ts";
import { Deadline } from "../net/deadline.ts";
import { type Handshake, type Secured, transportValve } from "../net/socket_connection.ts";
import { SocketReader } from "../net/socket_reader.ts";
import type { Logger } from "../telemetry/logger.ts";
import { HandshakeError, readClientHello } from "./client_hello.ts";
import { closedByPeer, peerChain, untilSecure } from "./peer.ts";
import type { Terms, TlsPolicy } from "./policy.ts";
import { UploadRelay } from "./upload_relay.ts";

/** A record holding a fatal handshake_failure alert (RFC 8446 §5.1, §6). */
const HANDSHAKE_FAILURE = [21, 3, 3, 0, 2, 2, 40];

export interface ServerHandshakeOptions {
  readonly policy: () => TlsPolicy;
  readonly alpn: readonly string[];
  readonly timeoutMs: number;
  /** Ends the handshake without a call of `onFailure`: it is not the peer's fault. */
  readonly closing: AbortSignal;
  readonly log: Logger;
  /** The peer only sends, and a read fails unless it ends with close_notify. See `UploadRelay`. */
  readonly upload?: boolean;
  /** Chooses the certificate for a client that names no host. */
  readonly defaultServerName?: string;
  /** Called once, with the true reason, if the handshake fails or the policy refuses it. */
  readonly onFailure: (reason: string) => void;
}

/** The server's side of a handshake, for implicit TLS and STARTTLS alike. */
export function serverHandshake(options: ServerHandshakeOptions): Handshake {
  const { closing, timeoutMs, onFailure } = options;
  return async (transport, reader) => {
    const { promise: interrupted, reject } = Promise.withResolvers<never>();
    const stop = (): void => reject(new HandshakeError("the server is stopping"));
    const deadline = new Deadline((what) => reject(new HandshakeError(`${what} timeout`)));
    deadline.start("handshake", timeoutMs);
    closing.addEventListener("abort", stop);
    if (closing.aborted) stop();
    try {
      return await Promise.race([negotiate(transport, reader, options), interrupted]);
    } catch (error) {
      if (!closing.aborted) onFailure(messageOf(error));
      throw error;
    } finally {
      deadline.dispose();
      closing.removeEventListener("abort", stop);
    }
  };
}

async function negotiate(
  transport: Socket,
  clear: SocketReader,
  options: ServerHandshakeOptions,
): Promise<Secured> {
  // Read here first, because the runtime's SNI callback tells too little to choose a key by.
  const { hello, consumed } = await readClientHello(() => clear.read());
  const policy = options.policy();
  let terms: Terms;
  try {
    terms = policy.termsFor({
      ...hello,
      serverName: hello.serverName ?? options.defaultServerName,
    });
  } catch (error) {
    await new Promise((sent) => transport.write(Uint8Array.from(HANDSHAKE_FAILURE), sent));
    throw error;
  }
  if (transport.destroyed || transport.readableEnded) throw closedByPeer();
  const relay = options.upload ? new UploadRelay(transport, clear) : undefined;
  if (!relay) transport.unshift(concatBytes([consumed, ...clear.detach()]));
  const valve = relay ?? transportValve(transport);
  const socket = wrap(relay?.stream ?? transport, terms, policy, options.alpn);
  const reader = new SocketReader(socket, valve);
  relay?.start(socket, consumed, terms.version === "TLSv1.3");
  await untilSecure(socket, relay?.stream ?? transport);

  const cipher = socket.getCipher().standardName;
  if (!policy.allowsCipher(cipher)) throw new HandshakeError(`${cipher} is not in cipher-suites`);
  const info = {
    version: terms.version,
    cipher,
    resumed: socket.isSessionReused(),
    serverName: hello.serverName,
    alpn: socket.alpnProtocol || undefined,
    serverCertificate: terms.key.entry.chain[0]!,
    clientCertificate: identifyClient(socket, policy, options.log),
  };
  return { socket, reader, info };
}

function wrap(
  transport: Duplex,
  { key, version }: Terms,
  policy: TlsPolicy,
  alpn: readonly string[],
): TLSSocket {
  return new TLSSocket(transport as Socket, {
    isServer: true,
    // No `ca`: the runtime would add the truststore to the chain that it serves.
    secureContext: createSecureContext({
      key: key.entry.key,
      cert: key.chainPem,
      minVersion: version,
      maxVersion: version,
    }),
    requestCert: policy.clientAuth !== "none",
    rejectUnauthorized: false,
    ALPNProtocols: alpn.length > 0 ? [...alpn] : undefined,
  });
}

/** Runs after resumed handshakes too: a ticket from any listener of the process works on all. */
function identifyClient(
  socket: TLSSocket,
  policy: TlsPolicy,
  log: Logger,
): ClientCertificate | undefined {
  if (policy.clientAuth === "none") return undefined;
  const chain = peerChain(socket);
  const verdict = policy.truststore.verifyClient(chain, Date.now());
  if (verdict.trusted) return verdict.certificate;
  if (policy.clientAuth === "need") throw new HandshakeError(verdict.reason);
  if (chain.length > 0) log.info("client certificate ignored", { reason: verdict.reason });
  return undefined;
}
