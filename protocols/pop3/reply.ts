/** RFC 2449 §8, RFC 3206. */
export type ResponseCode = "AUTH" | "IN-USE" | "SYS/TEMP" | "SYS/PERM";

/** Ends a command with `-ERR`. The text goes to the client, so it never quotes the client. */
export class Pop3Error extends Error {
  override name = "Pop3Error";
  constructor(text: string, readonly code?: ResponseCode) {
    super(text);
  }

  get reply(): string {
    return negative(this.message, this.code);
  }
}

export function positive(text: string): string {
  return `+OK ${text}\r\n`;
}

export function negative(text: string, code?: ResponseCode): string {
  return code ? `-ERR [${code}] ${text}\r\n` : `-ERR ${text}\r\n`;
}
