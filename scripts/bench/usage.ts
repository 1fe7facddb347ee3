/** USER_HZ, the unit of times in /proc, is 100 on every architecture that Deno runs on. */
const MS_PER_TICK = 10;
/** Enough for the JIT to settle. */
const WARM_UP_UNITS = 300;
/** Enough for a tick to be about 2% of a round, at a millisecond a unit. */
const UNITS_PER_ROUND = 500;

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

/** For each round, the milliseconds of CPU that a process spent on one unit of work. */
export async function cpuPerUnit(
  pid: number,
  rounds: number,
  unit: () => Promise<void>,
): Promise<number[]> {
  for (let done = 0; done < WARM_UP_UNITS; done++) await unit();
  const samples: number[] = [];
  while (samples.length < rounds) {
    const before = cpuMs(pid);
    for (let done = 0; done < UNITS_PER_ROUND; done++) await unit();
    samples.push((cpuMs(pid) - before) / UNITS_PER_ROUND);
  }
  return samples;
}

/** As `cpuMs`, with the children of the process, living or ended. */
export function familyCpuMs(pid: number): number {
  let ticks = 0;
  for (const { name } of Deno.readDirSync("/proc")) {
    if (!/^\d+$/.test(name)) continue;
    try {
      // proc(5): the parent is field 4, and the times with those of ended children are 14 to 17.
      const fields = statFromThird(Number(name));
      if (Number(name) !== pid && Number(fields[1]) !== pid) continue;
      for (const field of fields.slice(11, 15)) ticks += Number(field);
    } catch {
      // It ended after the listing.
    }
  }
  return ticks * MS_PER_TICK;
}

/** The fields of /proc/PID/stat after the second, the name, which may hold spaces. */
function statFromThird(pid: number): string[] {
  const stat = Deno.readTextFileSync(`/proc/${pid}/stat`);
  return stat.slice(stat.lastIndexOf(")") + 2).split(" ");
}
