/** The command that measures a store's disks. */
import { closeSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { coded } from '../../base/errors.js';
import type { QosLevels } from '../../base/settings.js';
import { parseSize } from '../../base/units.js';
import { LEVEL_NAMES } from '../../qos/score.js';
import type { DiskReport, ProfileReport } from '../../tools/profile/profile.js';
import { command, interruption, parsedBy, usageError } from '../command.js';
import { formatBytes, formatMs, table } from '../format.js';
import { print, printJson, shown } from '../output.js';
import { withProgress } from '../progress.js';
import { whenAlone } from '../store.js';

interface Flags {
  apply?: boolean;
  scratch?: number;
  json?: boolean;
}

const rate = (bytesPerSecond: number): string => `${formatBytes(bytesPerSecond)}/s`;

function describeDisk({ path, model, partitions, transfers, profile }: DiskReport): string {
  const positions = [...new Set(transfers.map(({ position }) => position))];
  const rows = [...new Set(transfers.map(({ requestBytes }) => requestBytes))].map((size) => {
    const ofSize = transfers.filter(({ requestBytes }) => requestBytes === size);
    return [
      formatBytes(size),
      ...ofSize.map(({ readBytesPerSecond }) => rate(readBytesPerSecond)),
      ...ofSize.map(({ writeBytesPerSecond }) => rate(writeBytesPerSecond)),
    ];
  });
  const headings = ['read', 'write'].flatMap((direction) => positions.map((position) => `>${direction}, ${position}`));
  return [
    shown(
      `${model === undefined ? `The disk of ${path}` : `The modelled ${typeof model === 'string' ? model : 'disk'}`}, under ${partitions.join(', ')}`,
    ),
    table(['>request', ...headings], rows),
    `Random read ${formatMs(profile.accessMs)}, write and sync ${formatMs(profile.syncMs)}. ` +
      (profile.seeks ? 'Seeks cost, so requests will go in order of position.' : 'Seeks cost nothing.'),
  ].join('\n');
}

function describePartitions({ profiles, engineBytesPerSecond }: ProfileReport): string {
  const rows = Object.entries(profiles).map(([name, each]) => [
    name,
    rate(each.readBytesPerSecond),
    rate(each.writeBytesPerSecond),
  ]);
  const delivered = table(['partition', '>reads', '>writes'], rows);
  if (engineBytesPerSecond === undefined) return delivered;
  return `${delivered}\nAt the slowest position, with checksums and copies, which alone run at ${rate(engineBytesPerSecond)}.`;
}

function describeTiers(tiers: Record<string, QosLevels>): string {
  const attributes = ['read', 'write', 'reliability'];
  const rows = Object.entries(tiers).map(([tier, levels]) => [
    tier,
    ...attributes.map((attribute) => LEVEL_NAMES[levels[attribute]] ?? levels[attribute]),
  ]);
  return table(['tier', ...attributes], rows);
}

/** The store stays locked and unopened meanwhile: the profiler writes to a block device what it has just read there. */
async function measure(dir: string, { apply, scratch }: Flags): Promise<ProfileReport> {
  const { lockFolder } = await import('../../api/admin/owner.js');
  const { readManifest, writeManifest } = await import('../../api/admin/manifest.js');
  const { profileStore, withProfile } = await import('../../tools/profile/profile.js');
  const { MIN_SCRATCH_BYTES } = await import('../../tools/profile/subjects.js');
  if (scratch !== undefined && scratch < MIN_SCRATCH_BYTES)
    throw usageError(`--scratch must be at least ${formatBytes(MIN_SCRATCH_BYTES)}`);
  const lock = await whenAlone(dir, async () => lockFolder(dir, false));
  try {
    const found = readManifest(dir);
    if (found === undefined || found.creating) throw coded('ENOENT', `there is no store in ${dir}`);
    const report = await withProgress('Measuring', 'steps', (onProgress) =>
      profileStore(found.config, { scratchBytes: scratch, signal: interruption(), onProgress }),
    );
    if (apply) writeManifest(dir, withProfile(found.config, report));
    return report;
  } finally {
    closeSync(lock);
  }
}

async function profile(dir: string, flags: Flags): Promise<void> {
  const report = await measure(resolve(dir), flags);
  if (flags.json) return printJson({ ...report, applied: flags.apply === true });
  const outcome = flags.apply ? 'Stored the profiles and these levels.' : 'Proposed levels; --apply stores them.';
  await print(
    [...report.disks.map(describeDisk), describePartitions(report), `${describeTiers(report.tiers)}\n${outcome}`].join(
      '\n\n',
    ),
  );
}

export function register(program: Command): void {
  command(program, 'profile <store>', {
    group: 'QoS',
    summary: "measure a closed store's disks, and propose tier levels",
    details:
      'Times reads and writes of several sizes at several positions, random reads and syncs, once for each physical ' +
      'disk. It uses a scratch file beside a partition in a file; on a block device it writes back only what it has ' +
      'just read. Admission control and the scheduler work from the stored profile.',
    examples: ['bladefs profile ./data', 'bladefs profile ./data --apply'],
  })
    .option('--apply', 'store the profiles and the levels')
    .option('--scratch <size>', 'the size of the scratch file (default: 256MiB)', parsedBy(parseSize))
    .option('--json', 'print the measurements as JSON')
    .action(profile);
}
