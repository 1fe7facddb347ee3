import tls from "node:tls";
import { asBuffer } from "../bytes.ts";
import { type Handshake, transportValve } from "../net/socket_connection.ts";
import { SocketReader } from "../net/socket_reader.ts";
import { HandshakeError } from "./client_hello.ts";
import { describeCertificate, type KeyEntry } from "./credentials.ts";
import { closedByPeer, peerChain, untilSecure } from "./peer.ts";
import { readPem, toPem } from "./pem.ts";
import { parseCertificate } from "./certificate.ts";
import { certifiesHost, dnsNameOf } from "./server_identity.ts";
import { Truststore } from "./truststore.ts";

const MAX_NAMES_QUOTED = 5;

export interface ClientTlsOptions {
  /** The name or IP address that the server's certificate must bear. */
  readonly hostname: string;
  /** The only certificates to trust, as DER or PEM. By default, the public and the system's CAs. */
  readonly ca?: readonly Uint8Array[] | string;
  /** Presented if the server asks for one. */
  readonly certificate?: KeyEntry;
  /** Takes any certificate. Only for where the alternative is clear text (RFC 7435). */
  readonly unverified?: boolean;
}

/** The client's side of a handshake, for implicit TLS and STARTTLS alike. The caller times it. */
export function clientHandshake(options: ClientTlsOptions): Handshake {
  const { hostname, certificate } = options;
  return async (transport, clear) => {
    // A TLS server never speaks first, so these bytes were slipped in behind the go-ahead.
    if (clear.detach().length > 0) throw new HandshakeError("the server sent clear text");
    if (transport.destroyed || transport.readableEnded) throw closedByPeer();
    const valve = transportValve(transport);
    // RFC 6066 §3: an address is not sent as a server name.
    const serverName = dnsNameOf(hostname);
    const socket = tls.connect({
      socket: transport,
      host: hostname,
      servername: serverName,
      minVersion: "TLSv1.2",
      key: certificate?.key,
      cert: certificate?.chain.map((der) => toPem("CERTIFICATE", der)).join(""),
      // `verifyServer` decides, before any data moves. See `Truststore` for why not the runtime.
      rejectUnauthorized: false,
    });
    const reader = new SocketReader(socket, valve);
    try {
      await untilSecure(socket, transport);
      const info = {
        version: socket.getProtocol() ?? undefined,
        cipher: socket.getCipher().standardName,
        serverName,
        serverCertificate: verifyServer(peerChain(socket), options),
      };
      return { socket, reader, info };
    } catch (error) {
      socket.destroy();
      throw error;
    }
  };
}

/** The one place where an outgoing connection decides to trust a server. Returns its certificate. */
function verifyServer(chain: readonly Uint8Array[], options: ClientTlsOptions): Uint8Array {
  if (options.unverified && chain[0]) return chain[0];
  const { hostname, ca = defaultAnchorsFor(chain) } = options;
  const truststore = new Truststore(typeof ca === "string" ? certificatesIn(ca) : ca);
  const verdict = truststore.verifyServer(chain, Date.now());
  if (!verdict.trusted) throw new HandshakeError(verdict.reason);
  const { der } = verdict.certificate;
  if (certifiesHost(der, hostname)) return der;
  const names = describeCertificate(der).names.slice(0, MAX_NAMES_QUOTED).join(", ");
  throw new HandshakeError(
    `the server certificate is for ${names || "no subjectAltName"}, not for ${hostname}`,
  );
}

/** Of some hundreds of CAs, those that mention one of the chain's issuers: only they are parsed. */
function defaultAnchorsFor(chain: readonly Uint8Array[]): Uint8Array[] {
  const issuers = chain.map((der) => asBuffer(parseCertificate(der).issuer.encoded));
  const roots = new Set([...tls.getCACertificates("default"), ...tls.getCACertificates("system")]);
  return [...roots].flatMap(certificatesIn)
    .filter((der) => issuers.some((issuer) => asBuffer(der).includes(issuer)));
}

function certificatesIn(pem: string): Uint8Array[] {
  return readPem(pem).filter(({ label }) => label === "CERTIFICATE").map(({ der }) => der);
}
