/** USER_HZ, the unit of times in /proc, is 100 on every architecture that Deno runs on. */
const MS_PER_TICK = 10;

/** The user and system time of all the threads of a process. */
export function cpuMs(pid: number): number {
  // proc(5): utime and stime are fields 14 and 15.
  const fromThird = statFromThird(pid);
  return (Number(fromThird[11]) + Number(fromThird[12])) * MS_PER_TICK;
}

/** The resident set of a process, in millions of bytes. */
export function residentMb(pid: number): number {
  const status = Deno.readTextFileSync(`/proc/${pid}/status`);
  return Number(/^VmRSS:\s+(\d+) kB/m.exec(status)?.[1]) * 1024 / 1e6;
}

/** As `cpuMs`, with all the descendants of the process, living or ended. */
export function familyCpuMs(pid: number): number {
  // proc(5): fields 14 to 17 are its own times and those of the children that it has waited for.
  const ticks = [...family(pid).values()].flatMap((fromThird) => fromThird.slice(11, 15));
  return ticks.reduce((sum, field) => sum + Number(field), 0) * MS_PER_TICK;
}

/** The proportional set of a process and its descendants, in thousands of bytes. */
export function familyPssKb(pid: number): number {
  let kibibytes = 0;
  for (const member of family(pid).keys()) {
    kibibytes += Number(/^Pss:\s+(\d+) kB/m.exec(procFile(member, "smaps_rollup"))?.[1] ?? 0);
  }
  return kibibytes * 1.024;
}

/** A process and its living descendants, each with its `statFromThird`. */
export function family(pid: number): Map<number, string[]> {
  const ids = [...Deno.readDirSync("/proc")].map(({ name }) => Number(name)).filter(Boolean);
  const all = ids.map((id) => [id, statFromThird(id)] as const);
  // proc(5): the parent is field 4.
  const childrenOf = Map.groupBy(all, ([, fromThird]) => Number(fromThird[1]));
  const members = new Map([[pid, statFromThird(pid)]]);
  for (const member of members.keys()) {
    for (const [id, fromThird] of childrenOf.get(member) ?? []) members.set(id, fromThird);
  }
  return members;
}

/** Empty if the process has just ended. */
function procFile(pid: number, name: string): string {
  try {
    return Deno.readTextFileSync(`/proc/${pid}/${name}`);
  } catch (error) {
    if (error instanceof Deno.errors.PermissionDenied) throw error;
    return "";
  }
}

/** The fields of /proc/PID/stat after the second, the name, which may hold spaces. */
function statFromThird(pid: number): string[] {
  const stat = procFile(pid, "stat");
  return stat.slice(stat.lastIndexOf(")") + 2).split(" ");
}
