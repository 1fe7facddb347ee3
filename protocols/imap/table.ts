import type { Command, Handler } from "./command.ts";
import { authenticate, saslCapabilities } from "./commands/authenticate.ts";
import { capability, logout, noop, startTls } from "./commands/connection.ts";
import { close, expunge, unselect } from "./commands/expunge.ts";
import { fetch, uidFetch } from "./commands/fetch.ts";
import { list } from "./commands/list.ts";
import { login } from "./commands/login.ts";
import { examine, select } from "./commands/select.ts";
import { status } from "./commands/status.ts";
import { store, uidStore } from "./commands/store.ts";
import { unsupported } from "./replies.ts";
import type { State } from "./session.ts";

const ALWAYS: readonly State[] = ["not authenticated", "authenticated", "selected"];
const BEFORE_LOGIN: readonly State[] = ["not authenticated"];
const AFTER_LOGIN: readonly State[] = ["authenticated", "selected"];
const SELECTED: readonly State[] = ["selected"];

function lacking(name: string, states: readonly State[]): [string, Command] {
  const run: Handler = () => unsupported(name).reply;
  return [name, { states, tls: "policy", run }];
}

/** Every command, by its name in upper case. */
export const COMMANDS: ReadonlyMap<string, Command> = new Map<string, Command>([
  ["CAPABILITY", { states: ALWAYS, tls: "any", run: capability }],
  ["NOOP", { states: ALWAYS, tls: "any", run: noop }],
  ["LOGOUT", { states: ALWAYS, tls: "any", run: logout }],

  ["STARTTLS", {
    states: BEFORE_LOGIN,
    tls: "absent",
    run: startTls,
    capabilities: () => ["STARTTLS"],
  }],
  ["LOGIN", { states: BEFORE_LOGIN, tls: "policy", run: login }],
  ["AUTHENTICATE", {
    states: BEFORE_LOGIN,
    tls: "policy",
    run: authenticate,
    longLine: true,
    capabilities: saslCapabilities,
  }],

  ["LIST", { states: AFTER_LOGIN, tls: "policy", run: list }],
  ["STATUS", { states: AFTER_LOGIN, tls: "policy", run: status }],
  ["SELECT", { states: AFTER_LOGIN, tls: "policy", run: select }],
  ["EXAMINE", { states: AFTER_LOGIN, tls: "policy", run: examine }],

  // Every change is on disk before it is acknowledged, so a checkpoint has nothing left to do.
  ["CHECK", { states: SELECTED, tls: "policy", run: noop }],
  ["CLOSE", { states: SELECTED, tls: "policy", run: close }],
  ["UNSELECT", {
    states: SELECTED,
    tls: "policy",
    run: unselect,
    capabilities: () => ["UNSELECT"],
  }],
  ["EXPUNGE", { states: SELECTED, tls: "policy", run: expunge }],
  ["FETCH", { states: SELECTED, tls: "policy", run: fetch, holdsExpunges: true }],
  ["STORE", { states: SELECTED, tls: "policy", run: store, holdsExpunges: true }],
  ["UID FETCH", { states: SELECTED, tls: "policy", run: uidFetch }],
  ["UID STORE", { states: SELECTED, tls: "policy", run: uidStore }],

  ...["APPEND", "CREATE", "DELETE", "RENAME", "LSUB", "SUBSCRIBE", "UNSUBSCRIBE"]
    .map((name) => lacking(name, AFTER_LOGIN)),
  ...["COPY", "SEARCH", "UID COPY", "UID SEARCH"].map((name) => lacking(name, SELECTED)),
]);
