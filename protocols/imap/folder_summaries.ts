import type { Folder, Message } from "../../lib/mailbox/store.ts";

/** What takes a pass over every message of a folder to find out. */
export interface FolderSummary {
  readonly modseq: number;
  /** The size of all messages. */
  readonly bytes: number;
  readonly unseen: number;
  /** The sequence number of the first unseen message. */
  readonly firstUnseen: number | undefined;
  readonly deleted: readonly Message[];
}

/** Shares summaries among sessions, so that polling an unchanged folder costs nothing. */
export class FolderSummaries {
  /** The array stands for the folder: all its handles have the same one. */
  readonly #known = new WeakMap<readonly Message[], FolderSummary>();

  of(folder: Folder): FolderSummary {
    const known = this.#known.get(folder.messages);
    if (known?.modseq === folder.highestModseq) return known;
    const summary = summarize(folder);
    this.#known.set(folder.messages, summary);
    return summary;
  }
}

function summarize({ messages, highestModseq }: Folder): FolderSummary {
  let bytes = 0;
  let unseen = 0;
  let firstUnseen: number | undefined;
  const deleted: Message[] = [];
  messages.forEach((message, index) => {
    bytes += message.size;
    if (message.flags.includes("\\Deleted")) deleted.push(message);
    if (message.flags.includes("\\Seen")) return;
    unseen++;
    firstUnseen ??= index + 1;
  });
  return { modseq: highestModseq, bytes, unseen, firstUnseen, deleted };
}

export function totalSize(messages: readonly Message[]): number {
  return messages.reduce((sum, { size }) => sum + size, 0);
}
