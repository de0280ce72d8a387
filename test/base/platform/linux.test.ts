import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cpusOfNumaNode, missingFeatures, pinThread, tryLock } from '#dist/base/platform/index.js';
import { parseCpuList } from '#dist/base/platform/linux.js';

const allowedCpus = (status) => parseCpuList(/Cpus_allowed_list:(.*)/.exec(status)[1]);

test('shared locks admit each other, shut out an exclusive one, and end with the descriptor', () => {
  const [first, second, third] = [0, 1, 2].map(() => openSync(import.meta.filename, 'r'));
  expect([tryLock(first, 'shared'), tryLock(second, 'shared'), tryLock(third, 'exclusive')]).toEqual([
    true,
    true,
    false,
  ]);
  closeSync(first);
  closeSync(second);
  expect(tryLock(third, 'exclusive')).toBe(true);
  closeSync(third);
});

test('a lock that cannot be taken is an error, not a refusal', () => {
  expect(() => tryLock(987654, 'shared')).toThrow(expect.objectContaining({ code: 'ENOLCK' }));
});

test('a thread is pinned to the CPUs given, if they exist', () => {
  const cpu = allowedCpus(readFileSync('/proc/self/status', 'utf8')).at(-1);
  const script = `import { pinThread } from '#dist/base/platform/index.js'; import { readFileSync } from 'node:fs';
    pinThread([${cpu}]); console.log(readFileSync('/proc/thread-self/status', 'utf8'));`;
  const status = execFileSync(process.execPath, ['--input-type=module', '-e', script], { encoding: 'utf8' });
  expect(allowedCpus(status)).toEqual([cpu]);
  expect(pinThread([8000])).toBe(false);
});

test('CPU lists expand, and an unknown NUMA node has none', () => {
  expect(parseCpuList('0-2,8,10-11\n')).toEqual([0, 1, 2, 8, 10, 11]);
  expect(cpusOfNumaNode(9999)).toEqual([]);
});

test('Linux lacks no feature', () => expect(missingFeatures()).toEqual([]));
