/** `bladefs bench compare`: says what differs between two saved results. */

import { isDeepStrictEqual } from 'node:util';
import { coded } from '#dist/base/errors.js';
import type { BenchFlags } from '#dist/cli/bench-flags.js';
import { counted, table } from '#dist/cli/format.js';
import { print, printJson } from '#dist/cli/output.js';
import { readJson } from '../harness/json-file.js';
import { withUnit } from '../harness/text-report.js';
import { compareFigures, type Difference, figuresOf } from './differences.js';

function tableOf(differences: Difference[]): string {
  const rows = differences.map(({ name, unit, before, after, noise }) => {
    const percent = (amount: number) => `${Math.round((100 * amount) / Math.abs(before))}%`;
    const change = before === 0 ? '' : `${after > before ? '+' : ''}${percent(after - before)}`;
    const chance = noise === undefined || before === 0 ? '' : `±${percent(noise)}`;
    return [name, withUnit(before, unit), withUnit(after, unit), change, chance];
  });
  return table(['figure', '>before', '>after', '>change', '>noise'], rows);
}

export async function compareCommand(paths: string[], { json, strict }: BenchFlags): Promise<void> {
  if (paths.length !== 2) throw coded('EINVAL', 'compare takes two files, as in: compare before.json after.json');
  const results = (await Promise.all(paths.map(readJson))) as Array<Record<string, unknown>>;
  const comparison = compareFigures(figuresOf(results[0], paths[0]), figuresOf(results[1], paths[1]));
  const { differ, same, unknown, onlyBefore, onlyAfter } = comparison;
  if (differ.length + same.length + unknown.length === 0) {
    throw coded('EINVAL', `${paths.join(' and ')} have no figure in common`);
  }
  const unlike = (field: string) => !isDeepStrictEqual(results[0][field], results[1][field]);
  const [otherMachine, otherSettings] = [unlike('machine'), unlike('scenario') || unlike('settings')];
  if (strict && differ.length > 0) process.exitCode = 1;
  if (json) return printJson({ ...comparison, otherMachine, otherSettings });

  const figures = (list: unknown[]) => counted(list.length, 'figure');
  const parts = [
    differ.length > 0 && `Beyond the noise: ${figures(differ)}.\n${tableOf(differ)}\n`,
    unknown.length > 0 && `With one round, so that the noise is unknown: ${figures(unknown)}.\n${tableOf(unknown)}\n`,
    differ.length + unknown.length === 0 && 'Nothing differs by more than the noise.',
    same.length > 0 && `Within the noise: ${figures(same)}.`,
    onlyBefore.length > 0 && `Only in the first: ${figures(onlyBefore)}.`,
    onlyAfter.length > 0 && `Only in the second: ${figures(onlyAfter)}.`,
    otherMachine && 'The two ran on different machines, file systems or versions of Node.',
    otherSettings && 'The two had different settings.',
  ];
  await print(parts.filter(Boolean).join('\n'));
}
