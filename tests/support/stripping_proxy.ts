import { Buffer } from "node:buffer";
import { once } from "node:events";
import net from "node:net";

type Protocol = "smtp" | "imap" | "pop3" | "ldap";

const LDAP_START_TLS = "1.3.6.1.4.1.1466.20037";

/** The protocol's refusal, if `sent` asks for TLS. */
function refusalOf(protocol: Protocol, sent: string) {
  if (protocol === "smtp") return /^STARTTLS\r\n/i.test(sent) && "454 4.7.0 TLS not available\r\n";
  if (protocol === "pop3") return /^STLS\r\n/i.test(sent) && "-ERR TLS not available\r\n";
  if (protocol === "imap") {
    const tag = /^(\S+) STARTTLS\r\n/i.exec(sent)?.[1];
    return tag && `${tag} NO TLS not available\r\n`;
  }
  // An ExtendedResponse with protocolError, under the request's one-byte message id.
  return sent.includes(LDAP_START_TLS) &&
    `\x30\x0c\x02\x01${sent[4]}\x78\x07\x0a\x01\x02\x04\x00\x04\x00`;
}

/**
 * A relay to a port on 127.0.0.1 that keeps TLS from starting, for `await using`. It always refuses
 * the request itself; with `hide` it also renames the capability (LDAP has none to hide).
 */
export async function strippingProxy(
  target: number,
  { protocol, mode = "hide" }: { protocol: Protocol; mode?: "hide" | "refuse" },
) {
  const sockets = new Set<net.Socket>();
  let sent = "";
  const server = net.createServer((client) => {
    const upstream = net.connect(target, "127.0.0.1");
    for (const [socket, other] of [[client, upstream], [upstream, client]] as const) {
      sockets.add(socket);
      socket.on("error", () => other.destroy()).on("close", () => other.end());
    }
    client.on("data", (data: Buffer) => {
      const text = data.toString("latin1");
      sent += text;
      const refusal = refusalOf(protocol, text);
      if (refusal) client.write(Buffer.from(refusal, "latin1"));
      else upstream.write(data);
    });
    let partial = "";
    upstream.on("data", (data: Buffer) => {
      if (mode === "refuse" || protocol === "ldap") return void client.write(data);
      const text = partial + data.toString("latin1");
      const end = text.lastIndexOf("\n") + 1;
      partial = text.slice(end);
      const lines = text.slice(0, end).replace(/\b(STARTTLS|STLS)\b/gi, "XXXXXXXX");
      client.write(Buffer.from(lines, "latin1"));
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    port: (server.address() as net.AddressInfo).port,
    /** All that clients have sent, one character a byte. */
    sent: () => sent,
    async [Symbol.asyncDispose]() {
      for (const socket of sockets) socket.destroy();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
