import * as crypto from "node:crypto";
import { Buffer } from "node:buffer";

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const vector = (size, body) => join(hex(body.length.toString(16).padStart(size * 2, "0")), body);
const record = (type, body) => join([type, 3, 3], vector(2, body));
const hmac = (key, data) => crypto.createHmac("sha256", key).update(data).digest();
const SERVER_HELLO_DONE = 14;

/** RFC 5246 §5, for up to 64 bytes. */
function prf(secret, label, seed, length) {
  const start = join(label, seed);
  const first = hmac(secret, start);
  const blocks = [first, hmac(secret, first)].map((a) => hmac(secret, join(a, start)));
  return join(...blocks).subarray(0, length);
}

/** The server's first flight, and the body of each of its messages by type. */
async function readFlight(conn) {
  const bodies = new Map();
  let input = join(), flight = join(), at = 0;
  while (!bodies.has(SERVER_HELLO_DONE)) {
    const chunk = new Uint8Array(4096);
    const count = await conn.read(chunk);
    if (count === null) throw new Error("the server refused the hello");
    input = join(input, chunk.subarray(0, count));
    while (input.length >= 5 && input.length >= 5 + input.readUInt16BE(3)) {
      const end = 5 + input.readUInt16BE(3);
      [flight, input] = [join(flight, input.subarray(5, end)), input.subarray(end)];
    }
    while (flight.length >= at + 4 && flight.length >= at + 4 + flight.readUIntBE(at + 1, 3)) {
      const end = at + 4 + flight.readUIntBE(at + 1, 3);
      bodies.set(flight[at], flight.subarray(at + 4, end));
      at = end;
    }
  }
  return { flight, bodies };
}

/**
 * A TLS 1.2 handshake (RFC 5246 §7.4, P-256, AES-128-GCM) that presents any bytes as its
 * certificate and signs with any key, which no TLS library agrees to do.
 */
export async function presentCertificate(port, der, keyPem) {
  const conn = await Deno.connect({ hostname: "127.0.0.1", port });
  let transcript = join();
  function message(type, body) {
    const bytes = join([type], vector(3, body));
    transcript = join(transcript, bytes);
    return bytes;
  }
  const random = crypto.randomBytes(32);
  const extensions = hex("000a 0004 0002 0017  000b 0002 0100  000d 0004 0002 0403");
  const hello = join([3, 3], random, hex("00 0002 c02b 0100"), vector(2, extensions));
  await conn.write(record(22, message(1, hello)));
  const { flight, bodies } = await readFlight(conn);
  transcript = join(transcript, flight);

  const serverRandom = bodies.get(2).subarray(2, 34);
  const ecdh = crypto.createECDH("prime256v1");
  const point = ecdh.generateKeys();
  const shared = ecdh.computeSecret(bodies.get(12).subarray(4, 69));
  const master = prf(shared, "master secret", join(random, serverRandom), 48);
  const keys = prf(master, "key expansion", join(serverRandom, random), 40);
  const clear = join(
    message(11, vector(3, vector(3, der))),
    message(16, vector(1, point)),
    message(15, join([4, 3], vector(2, crypto.sign("sha256", transcript, keyPem)))),
  );
  const digest = crypto.createHash("sha256").update(transcript).digest();
  const finished = message(20, prf(master, "client finished", digest, 12));
  const sequence = new Uint8Array(8);
  const nonce = join(keys.subarray(32, 36), sequence);
  const cipher = crypto.createCipheriv("aes-128-gcm", keys.subarray(0, 16), nonce);
  cipher.setAAD(join(sequence, [22, 3, 3, 0, finished.length]));
  const sealed = join(sequence, cipher.update(finished), cipher.final(), cipher.getAuthTag());
  await conn.write(join(record(22, clear), record(20, [1]), record(22, sealed)));
  return conn;
}
