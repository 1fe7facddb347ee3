import { INBOX } from "../../lib/mailbox/store.ts";
import { specialUses } from "./special_use.ts";
import { parentsOf } from "./syntax/mailbox_name.ts";

/** An account's names at one moment: folders, subscriptions, and the levels above them. */
export class FolderTree {
  readonly folders: ReadonlySet<string>;
  readonly subscribed: ReadonlySet<string>;
  /** The names that have a folder somewhere below them. */
  readonly parents: ReadonlySet<string>;
  readonly uses: ReadonlyMap<string, string>;
  /** All of these: INBOX first, and each parent before its children. */
  readonly names: readonly string[];

  constructor(folders: readonly string[], subscribed: readonly string[]) {
    this.folders = new Set(folders);
    this.subscribed = new Set(subscribed);
    this.parents = new Set(folders.flatMap(parentsOf));
    this.uses = specialUses(folders);
    const all = [...folders, ...this.parents, ...subscribed, ...subscribed.flatMap(parentsOf)];
    this.names = [...new Set([INBOX, ...all.sort()])];
  }
}
