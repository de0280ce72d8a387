/**
 * The memory and processors that Linux's control groups allow this process. Node 20 sees no CPU quota, and no limit
 * that is set on a parent of the process's group.
 */
import { readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import type { Limits } from './system.js';

type ReadText = (path: string) => string;

export function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** "max", -1 and a missing file all mean that there is no limit. */
const limitOf = (amount: number): number => (amount > 0 ? amount : Number.POSITIVE_INFINITY);

/** The folders of the process's group and of those above it, for a controller of cgroup v1, or with '' for v2. */
function groupFolders(controller: string, groups: string, mounts: string): string[] {
  const group = [...groups.matchAll(/^\d+:([^:]*):(.*)$/gm)].find(([, names]) => names.split(',').includes(controller));
  const mount = [...mounts.matchAll(/^(?:\S+ ){3}(\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$/gm)].find(
    ([, , , type, options]) => (controller === '' ? type === 'cgroup2' : options.split(',').includes(controller)),
  );
  if (group === undefined || mount === undefined) return [];
  const [, root, top] = mount;
  const folders = [top];
  // A container's mount starts at its own group, and the groups above that cannot be seen.
  const below = relative(root, group[2]);
  if (!below.startsWith('..'))
    for (let at = below; at !== '' && at !== '.'; at = dirname(at)) folders.push(join(top, at));
  return folders;
}

/** Infinity where control groups set no limit. A quota may be a fraction of a core. */
export function cgroupLimits(read: ReadText = readOrEmpty): Limits {
  const [groups, mounts] = [read('/proc/self/cgroup'), read('/proc/self/mountinfo')];
  const least = (controller: string, amountIn: (folder: string) => number): number =>
    Math.min(...groupFolders(controller, groups, mounts).map((folder) => limitOf(amountIn(folder))));
  const numberIn = (folder: string, file: string): number => Number(read(join(folder, file)));
  return {
    memoryBytes: Math.min(
      least('', (folder) => numberIn(folder, 'memory.max')),
      least('', (folder) => numberIn(folder, 'memory.high')),
      least('memory', (folder) => numberIn(folder, 'memory.limit_in_bytes')),
    ),
    cores: Math.min(
      least('', (folder) => {
        const [quota, period] = read(join(folder, 'cpu.max')).split(' ');
        return Number(quota) / Number(period);
      }),
      least('cpu', (folder) => numberIn(folder, 'cpu.cfs_quota_us') / numberIn(folder, 'cpu.cfs_period_us')),
    ),
  };
}
