/** USER_HZ, the unit of times in /proc, is 100 on every architecture that Deno runs on. */
const MS_PER_TICK = 10;
/** Enough for the JIT to settle. */
const WARM_UP_UNITS = 300;
/** Enough for a tick to be about 2% of a round, at a millisecond a unit. */
const UNITS_PER_ROUND = 500;

/** The user and system time of all the threads of a process. */
export function cpuMs(pid: number): number {
  const stat = Deno.readTextFileSync(`/proc/${pid}/stat`);
  // proc(5): utime and stime are fields 14 and 15. Field 2, the name, may hold spaces.
  const fromThird = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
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
