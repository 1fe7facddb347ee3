import type { Message } from "../../lib/mailbox/store.ts";

/** Keyed by the store's own records, so it spans all listeners and keeps stores apart. */
const claims = new WeakMap<Message, Promise<void>>();

/**
 * Waits until no other MOVE has any of the messages in hand, then takes them all in one step, so
 * that two cannot wait for each other. Without it, both would copy before either had expunged.
 */
export async function claimForMove(messages: readonly Message[]): Promise<Disposable> {
  for (let taken; (taken = messages.find((message) => claims.has(message)));) {
    await claims.get(taken);
  }
  const { promise, resolve } = Promise.withResolvers<void>();
  for (const message of messages) claims.set(message, promise);
  return {
    [Symbol.dispose](): void {
      for (const message of messages) claims.delete(message);
      resolve();
    },
  };
}
