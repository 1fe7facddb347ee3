import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { PASSWORDS } from "./server.ts";
import { dial, type Target } from "./sockets.ts";
import type { Talker } from "./transcript.ts";

const PATIENCE_MS = 30_000;

/**
 * NIL is null, digits are a number, and a list is an array. An atom, a quoted string and a literal
 * are all strings, with one character for each byte, so that how a server spelt them is lost.
 */
type Value = null | number | string | Value[];

/** The response code, such as `["UIDNEXT", 4]`, is empty if there is none. */
export interface Answer {
  status: string;
  code: Value[];
  text: string;
  /** Such as `[3, "EXISTS"]`, `["SEARCH", 1, 2]` or `["OK", ["UIDNEXT", 4]]`: prose is dropped. */
  untagged: Value[][];
}

const STATUS = /^(OK|NO|BAD|BYE|PREAUTH)(?: \[(.*?)\])?(?: (.*))?$/is;
/** A section, as in `BODY[HEADER.FIELDS (To)]<0>`, is part of its atom. */
const TOKEN =
  / *(?:([()])|"((?:[^"\\]|\\.)*)"|~?\{(\d+)\}\r\n|((?:BODY|BINARY)[.A-Z]*\[.*?\]\S*|[^ ()]+))/y;

function parseValues(text: string): Value[] {
  const open: Value[][] = [[]];
  for (let position = 0; position < text.trimEnd().length;) {
    TOKEN.lastIndex = position;
    const [, bracket, quoted, length, atom] = TOKEN.exec(text) ?? assert.fail(text);
    position = TOKEN.lastIndex;
    const list = open.at(-1)!;
    if (bracket === "(") open.push([]);
    else if (bracket) (open.at(-2) ?? assert.fail(`stray ")" in ${text}`)).push(open.pop()!);
    else if (quoted !== undefined) list.push(quoted.replace(/\\(.)/g, "$1"));
    else if (length) list.push(text.slice(position, position += Number(length)));
    else list.push(atom === "NIL" ? null : /^\d+$/.test(atom) ? Number(atom) : atom);
  }
  assert.equal(open.length, 1, `unclosed list in ${text}`);
  return open[0];
}

/** Names and values in turn, as in FETCH and STATUS, as an object. Flags are sorted. */
export function pairs(list: Value[]): Record<string, Value> {
  const result = {};
  for (let index = 0; index < list.length; index += 2) {
    const [name, value] = [String(list[index]).toUpperCase(), list[index + 1]];
    result[name] = name === "FLAGS" ? (value as Value[]).toSorted() : value;
  }
  return result;
}

/** What follows the name in each untagged response of that name. A leading number stays. */
export function responses({ untagged }: Answer, name: string): Value[][] {
  return untagged.flatMap((values) => {
    const index = typeof values[0] === "number" ? 1 : 0;
    return values[index] === name ? [values.toSpliced(index, 1)] : [];
  });
}

/** The items of each FETCH response, with its sequence number as `number`. */
export function fetched(answer: Answer): Record<string, Value>[] {
  return responses(answer, "FETCH").map(([number, items]) => ({
    number,
    ...pairs(items as Value[]),
  }));
}

/** An IMAP client that shares no code with the server's parser, for `await using`. */
class ImapTalker {
  #commands = 0;

  constructor(readonly talker: Talker) {}

  /** Strings go out as UTF-8, and byte arrays as literals: `ask("APPEND INBOX ", bytes)`. */
  async ask(...parts: (string | Uint8Array)[]): Promise<Answer> {
    const tag = `t${++this.#commands}`;
    const untagged: Value[][] = [];
    let pending = Buffer.from(`${tag} `);
    for (const part of parts) {
      const text = typeof part === "string" ? part : `{${part.length}}\r\n`;
      pending = Buffer.concat([pending, Buffer.from(text)]);
      if (typeof part === "string") continue;
      await this.talker.sendRaw(pending);
      const refusal = await this.#answer(tag, untagged);
      if (refusal) return refusal;
      pending = Buffer.from(part);
    }
    await this.talker.sendRaw(Buffer.concat([pending, Buffer.from("\r\n")]));
    return await this.#answer(tag, untagged) ?? assert.fail("unexpected continuation request");
  }

  /** The same, for a command that must succeed. */
  async ok(...parts: (string | Uint8Array)[]) {
    const answer = await this.ask(...parts);
    assert.equal(answer.status, "OK", `${parts[0]}: ${answer.status} ${answer.text}`);
    return answer;
  }

  /** `options` are the flags and the date, as in `(\Seen) "01-Jan-2026 00:00:00 +0000"`. */
  append(mailbox: string, message: string | Uint8Array, options = "") {
    return this.ok(`APPEND ${mailbox} ${options && `${options} `}`, Buffer.from(message));
  }

  [Symbol.asyncDispose]() {
    return this.talker[Symbol.asyncDispose]();
  }

  /** Reads up to the tagged response. Undefined if a continuation request comes first. */
  async #answer(tag: string, untagged: Value[][]) {
    while (true) {
      const response = await this.#response();
      if (response.startsWith("+")) return undefined;
      const rest = response.slice(response.indexOf(" ") + 1);
      const [, status, code = "", text = ""] = STATUS.exec(rest) ?? [];
      if (response.startsWith(`${tag} `)) {
        return { status, code: parseValues(code), text, untagged };
      }
      assert.ok(response.startsWith("* "), response);
      untagged.push(status ? [status, parseValues(code)] : parseValues(rest));
    }
  }

  async #response() {
    const { wire } = this.talker;
    const latin1 = (bytes: Uint8Array) => Buffer.from(bytes).toString("latin1");
    wire.deadline.start("reply", PATIENCE_MS);
    try {
      for (let response = "";;) {
        const line = latin1(await wire.readLine(1 << 24));
        const length = /\{(\d+)\}$/.exec(line)?.[1];
        if (!length) return response + line;
        response += `${line}\r\n${latin1(await wire.readExactly(Number(length)))}`;
      }
    } finally {
      wire.deadline.start("reply", Infinity);
    }
  }
}

/** Logs in, at a port in clear or over a connection whose greeting is still to be read. */
export async function imapLogin(to: Target | Talker, user = "alice", password = PASSWORDS[user]) {
  await using stack = new AsyncDisposableStack();
  const talker = stack.use(typeof to === "object" && "wire" in to ? to : await dial(to));
  await talker.expect("* OK ...");
  const client = new ImapTalker(talker);
  await client.ok(`LOGIN ${user} ${JSON.stringify(password)}`);
  stack.move();
  return client;
}
