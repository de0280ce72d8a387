import { expect, test } from 'vitest';
import { cgroupLimits } from '#dist/base/platform/cgroups.js';
import { MIB } from '../../support.ts';

const limitsWith = (groups, mounts, files) =>
  cgroupLimits((path) => ({ '/proc/self/cgroup': groups, '/proc/self/mountinfo': mounts, ...files })[path] ?? '');
const V2 = '30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n';

test('cgroup v2: the least of the limits of a group and of those above it', () => {
  const files = {
    '/sys/fs/cgroup/pod/memory.max': `${256 * MIB}\n`,
    '/sys/fs/cgroup/pod/app/memory.max': 'max\n',
    '/sys/fs/cgroup/pod/cpu.max': 'max 100000\n',
    '/sys/fs/cgroup/pod/app/cpu.max': '50000 100000\n',
  };
  expect(limitsWith('0::/pod/app\n', V2, files)).toEqual({ memoryBytes: 256 * MIB, cores: 0.5 });
});

test('cgroup v2 in a namespace of its own', () => {
  const files = { '/sys/fs/cgroup/memory.high': `${MIB}\n`, '/sys/fs/cgroup/cpu.max': '200000 100000\n' };
  expect(limitsWith('0::/\n', V2, files)).toEqual({ memoryBytes: MIB, cores: 2 });
});

test("cgroup v1, mounted from the container's own group", () => {
  const groups = '5:cpuset:/docker/1\n4:memory:/docker/1\n2:cpu,cpuacct:/docker/1\n0::/\n';
  const mounts = ['cpuset', 'memory', 'cpu,cpuacct']
    .map((names) => `40 36 0:36 /docker/1 /sys/fs/cgroup/${names} ro - cgroup cgroup rw,${names}\n`)
    .join('');
  const files = {
    '/sys/fs/cgroup/memory/memory.limit_in_bytes': `${128 * MIB}\n`,
    '/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us': '150000\n',
    '/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us': '100000\n',
  };
  expect(limitsWith(groups, mounts, files)).toEqual({ memoryBytes: 128 * MIB, cores: 1.5 });
  files['/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us'] = '-1\n';
  expect(limitsWith(groups, mounts, files).cores).toBe(Infinity);
});

test('a host without control groups has no limits', () => {
  expect(limitsWith('', '', {})).toEqual({ memoryBytes: Infinity, cores: Infinity });
});
