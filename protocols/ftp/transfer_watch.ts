import { FtpError } from "./reply.ts";
import type { Session } from "./session.ts";

/** Beyond this many waiting commands, the control connection is left unread. */
const MAX_HELD_COMMANDS = 32;

/** Runs `work` while reading the control connection (RFC 959 §4.1.3). See `Session.transfer`. */
export async function watchTransfer<T>(
  session: Session,
  work: (signal: AbortSignal) => Promise<T>,
  status: () => string,
): Promise<T> {
  const { wire, options: { timeouts } } = session;
  const aborter = new AbortController();
  await wire.flush();
  const result = work(aborter.signal);
  let running = true;
  const ended = result.catch(() => {}).then(() => running = false);
  // One race against `ended` for each command would pile up on it for as long as it lasts.
  let wake = (): void => {};
  ended.then(() => wake());
  try {
    while (running && isListening(session)) {
      // The data connection has limits of its own.
      wire.deadline.start("transfer", Infinity);
      await new Promise<void>((resolve, reject) => {
        wake = resolve;
        wire.waitForInput().then(resolve, reject);
      });
      if (!running) break;
      wire.deadline.start("command", timeouts.command);
      await takeCommand(session, aborter, status);
    }
  } catch (error) {
    aborter.abort(error);
    await ended;
    throw error;
  }
  wire.deadline.start("transfer", Infinity);
  await ended;
  wire.deadline.start("command", timeouts.command);
  return await result;
}

/** After QUIT the transfer is completed (RFC 959 §4.1.1), even if the client has hung up. */
function isListening({ reader: { held } }: Session): boolean {
  return held.length < MAX_HELD_COMMANDS &&
    !held.some((command) => "verb" in command && command.verb === "QUIT");
}

async function takeCommand(
  session: Session,
  aborter: AbortController,
  status: () => string,
): Promise<void> {
  const { reader, wire } = session;
  const command = await reader.read(session.state);
  if (!command) return;
  const verb = "verb" in command && command.argument.trim() === "" ? command.verb : undefined;
  if (verb === "ABOR") aborter.abort(new FtpError(426, "Transfer aborted"));
  // Replies keep the order of their commands, so none overtakes one that waits.
  const isNext = reader.held.length === 0;
  if (isNext && verb === "NOOP") session.reply(200, "Still here");
  else if (isNext && verb === "STAT") session.reply(213, status());
  else reader.held.push(command);
  await wire.flush();
}
