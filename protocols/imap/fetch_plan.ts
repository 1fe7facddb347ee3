import type { Message } from "../../lib/mailbox/store.ts";
import type { MailboxView } from "./mailbox_view.ts";
import type { ContentItem } from "./message_content.ts";
import { no, ReplyError, unsupported } from "./replies.ts";
import { formatDateTime } from "./syntax/date_time.ts";
import type { FetchAttribute } from "./syntax/fetch_attributes.ts";

/** A FETCH item that the index can answer, with its label. */
export type IndexItem = (message: Message, view: MailboxView) => string;

/** What a FETCH sends for each message, worked out once. No item comes twice. */
export interface FetchPlan {
  readonly index: readonly IndexItem[];
  readonly content: readonly ContentItem[];
  readonly setsSeen: boolean;
}

/** Each is one more read of every message. */
const MAX_CONTENT_ITEMS = 64;

export const flagsItem: IndexItem = (message, view) => view.tellFlags(message);

const INDEX_ITEMS: Readonly<Partial<Record<FetchAttribute["name"], IndexItem>>> = {
  "UID": ({ uid }) => `UID ${uid}`,
  "FLAGS": flagsItem,
  "INTERNALDATE": ({ receivedAt }) => `INTERNALDATE ${formatDateTime(receivedAt)}`,
  "RFC822.SIZE": ({ size }) => `RFC822.SIZE ${size}`,
};

/** Refuses the whole FETCH if any of its attributes cannot be answered. */
export function planFetch(attributes: readonly FetchAttribute[]): FetchPlan {
  const index = new Set<IndexItem>();
  const content = new Map<string, ContentItem>();
  let setsSeen = false;
  for (const attribute of attributes) {
    const indexItem = INDEX_ITEMS[attribute.name];
    if (indexItem) {
      index.add(indexItem);
    } else {
      const item = contentItem(attribute);
      content.set(`${item.label} ${item.partial?.length}`, item);
      setsSeen ||= !("peek" in attribute && attribute.peek);
    }
  }
  if (content.size > MAX_CONTENT_ITEMS) throw new ReplyError(no("[LIMIT] Too many sections"));
  return { index: [...index], content: [...content.values()], setsSeen };
}

function contentItem(attribute: FetchAttribute): ContentItem {
  if (attribute.name === "RFC822") return { label: "RFC822" };
  if (attribute.name !== "BODY[]") {
    throw unsupported(`Fetching ${attribute.name.replace("[]", "")}`);
  }
  const { section, partial } = attribute;
  if (section.text || section.part.length > 0) throw unsupported("Fetching a section");
  return { label: partial ? `BODY[]<${partial.offset}>` : "BODY[]", partial };
}
