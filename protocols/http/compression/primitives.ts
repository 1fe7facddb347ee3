import { Buffer } from "node:buffer";
import { CompressionError, decodeHuffman, encodeHuffman, huffmanLength } from "./huffman.ts";

export { CompressionError };

/** Reads the integers and strings of RFC 7541 §5, which QPACK shares. Throws `CompressionError`. */
export class PrimitiveReader {
  #position = 0;

  constructor(private readonly bytes: Uint8Array) {}

  get done(): boolean {
    return this.#position >= this.bytes.length;
  }

  /** The next byte, left unread. */
  peek(): number {
    if (this.done) throw new CompressionError("the field block is cut short");
    return this.bytes[this.#position]!;
  }

  /** An integer that starts in the low `prefixBits` of the next byte. */
  integer(prefixBits: number): number {
    const full = (1 << prefixBits) - 1;
    let value = this.peek() & full;
    this.#position++;
    if (value < full) return value;
    for (let shift = 0; shift <= 28; shift += 7) {
      const byte = this.peek();
      this.#position++;
      value += (byte & 0x7f) * 2 ** shift;
      if (byte < 0x80) return value;
    }
    throw new CompressionError("an integer is too long");
  }

  /** A string whose length has `prefixBits`, with the Huffman flag in the bit above them. */
  string(prefixBits = 7): string {
    const huffman = this.peek() & (1 << prefixBits);
    const length = this.integer(prefixBits);
    const bytes = this.bytes.subarray(this.#position, this.#position += length);
    if (bytes.length < length) throw new CompressionError("a string is cut short");
    if (huffman) return decodeHuffman(bytes);
    return Buffer.from(bytes.buffer, bytes.byteOffset, length).toString("latin1");
  }
}

/** Appends an integer. `flags` are the bits above the prefix. */
export function writeInteger(out: number[], value: number, prefixBits: number, flags = 0): void {
  const full = (1 << prefixBits) - 1;
  out.push(flags | Math.min(value, full));
  if (value < full) return;
  for (value -= full; value >= 0x80; value = Math.floor(value / 0x80)) {
    out.push(value & 0x7f | 0x80);
  }
  out.push(value);
}

/** Appends a string, Huffman-coded where that is shorter. `flags` are above the Huffman flag. */
export function writeString(out: number[], text: string, prefixBits = 7, flags = 0): void {
  const codedLength = huffmanLength(text);
  if (codedLength < text.length) {
    writeInteger(out, codedLength, prefixBits, flags | 1 << prefixBits);
    encodeHuffman(text, out);
  } else {
    writeInteger(out, text.length, prefixBits, flags);
    for (let i = 0; i < text.length; i++) out.push(text.charCodeAt(i) & 0xff);
  }
}
