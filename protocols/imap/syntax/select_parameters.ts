import { syntaxError } from "../replies.ts";
import type { CommandReader } from "./command_reader.ts";
import { readRanges, type WrittenRanges } from "./sequence_set.ts";

/** What a client remembers of a mailbox (RFC 7162 §3.2.5). */
export interface KnownState {
  readonly uidValidity: number;
  readonly modseq: number;
  readonly uids: WrittenRanges;
  /** Sequence numbers, and the UIDs that they had. */
  readonly samples?: { readonly numbers: WrittenRanges; readonly uids: WrittenRanges };
}

export interface SelectParameters {
  condstore?: true;
  qresync?: KnownState;
}

/** RFC 4466 §2.1: what may follow the name in SELECT and EXAMINE. */
export async function readSelectParameters(args: CommandReader): Promise<SelectParameters> {
  const parameters: SelectParameters = {};
  if (!args.accept(/ (?=\()/y)) return parameters;
  await args.list(() => {
    const name = args.keyword();
    if (name === "CONDSTORE") parameters.condstore = true;
    else if (name === "QRESYNC" && !parameters.qresync) parameters.qresync = readKnownState(args);
    else throw syntaxError("CONDSTORE or QRESYNC");
  });
  return parameters;
}

function readKnownState(args: CommandReader): KnownState {
  args.expect(" (");
  const uidValidity = args.nonZeroNumber();
  args.space();
  const modseq = args.modseq();
  const uids: WrittenRanges = args.accept(/ (?!\()/y) ? readRanges(args) : [[1, "*"]];
  const samples = args.accept(" (") ? readSamples(args) : undefined;
  args.expect(")");
  return { uidValidity, modseq, uids, samples };
}

function readSamples(args: CommandReader): KnownState["samples"] {
  const numbers = readRanges(args);
  args.space();
  const uids = readRanges(args);
  args.expect(")");
  if ([...numbers, ...uids].flat().includes("*")) throw syntaxError("numbers without *");
  return { numbers, uids };
}
