import { encodeUtf8 } from "../../../lib/bytes.ts";
import { StoreError } from "../../../lib/mailbox/store.ts";

/** The `Folder` contract in memory, for huge folders and for faults that a disk will not make. */
export class MemoryFolder {
  uidValidity = 7;
  uidNext = 1;
  highestModseq = 1;
  keywords = [];
  acceptsNewKeywords = true;
  messages = [];
  handles = 0;

  add(text, flags = []) {
    const bytes = encodeUtf8(text);
    const [uid, modseq] = [this.uidNext++, ++this.highestModseq];
    const receivedAt = Date.UTC(2026, 1, 3, 4, 5, 6);
    const size = bytes.length;
    this.messages.push({ uid, modseq, size, receivedAt, flags, expunged: false, bytes });
  }

  changedSince(modseq) {
    return this.messages.filter((message) => message.modseq > modseq);
  }

  async refresh() {}

  async *read(message, { offset, length } = { offset: 0, length: message.size }) {
    if (message.expunged) throw new StoreError("gone", "gone");
    yield message.bytes.subarray(offset, offset + length);
  }

  changeFlags(messages, { mode, flags }) {
    const keywords = mode === "remove" ? [] : flags.filter((flag) => flag[0] !== "\\");
    this.keywords = [...new Set([...this.keywords, ...keywords])];
    return Promise.resolve(messages.filter((message) => {
      const [before, named] = [new Set(message.flags), new Set(flags)];
      const after = { add: before.union(named), remove: before.difference(named) }[mode] ?? named;
      if (message.expunged || after.symmetricDifference(before).size === 0) return false;
      return Object.assign(message, { flags: [...after], modseq: ++this.highestModseq });
    }));
  }

  expunge(messages) {
    for (const message of messages) message.expunged = true;
    this.messages = this.messages.filter(({ expunged }) => !expunged);
    this.highestModseq++;
    return Promise.resolve();
  }

  [Symbol.asyncDispose]() {
    this.handles--;
    return Promise.resolve();
  }
}

/** A store in which every user has these folders. */
export function memoryStore(names) {
  const folders = new Map(names.map((name) => [name, new MemoryFolder()]));
  const account = {
    folders: () => Promise.resolve([...folders.keys()]),
    open(name) {
      const folder = folders.get(name);
      if (folder) folder.handles++;
      return Promise.resolve(folder);
    },
  };
  return { account: () => account, inbox: folders.get("INBOX") };
}
