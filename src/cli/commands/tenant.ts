/** `bladefs tenant set|get|ls|rm`. */
import { type Command, InvalidArgumentError } from 'commander';
import type { IoOptions, Qos } from '../../api/options/options.js';
import type { TenantInfo, TenantOptions } from '../../api/options/tenant-options.js';
import { coded } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { command, durationMs, forEachOperand, wholeNumber } from '../command.js';
import { formatCount, table } from '../format.js';
import { print, printJson, printJsonArray } from '../output.js';
import { withStore } from '../store.js';
import { parseChanges } from './qos.js';

/** The word that takes a setting away. Commander would turn a parser's `null` into ''. */
const NONE = 'none';

interface SetFlags {
  bytes?: string;
  files?: number | typeof NONE;
  class?: string;
  weight?: number;
  reserve?: string;
  burst?: string;
  deadline?: number;
  maxBytesPerSecond?: string;
  maxCallsPerSecond?: number | typeof NONE;
  partition?: string;
  unpin?: boolean;
  qos?: string;
  json?: boolean;
}

function positive(text: string): number {
  if (!/^\s*\d*\.?\d+\s*$/.test(text)) throw new InvalidArgumentError('Expected a number.');
  return Number(text);
}

const isNone = (value: unknown): boolean => typeof value === 'string' && value.trim().toLowerCase() === NONE;
const orNone = (parse: (text: string) => number) => (text: string) => (isNone(text) ? NONE : parse(text));
const nullable = <T>(value: T): Exclude<T, typeof NONE> | null =>
  isNone(value) ? null : (value as Exclude<T, typeof NONE>);
const noSuchTenant = (name: string): Error => coded('ENOENT', `there is no tenant ${JSON.stringify(name)}`);

/** Each flag changes its own figure, and the others stay. Those of another class go with it. */
function ioOf(flags: SetFlags, before: TenantInfo['io'] | undefined): IoOptions | undefined {
  const { maxBytesPerSecond, maxCallsPerSecond, weight, reserve, burst, deadline } = flags;
  const figures = {
    weight,
    bytesPerSecond: reserve,
    burstBytes: burst,
    deadlineMs: deadline,
    maxBytesPerSecond,
    maxCallsPerSecond,
  };
  const given = Object.entries(figures).filter(([, value]) => value !== undefined);
  if (given.length === 0 && flags.class === undefined) return undefined;
  const kind =
    flags.class?.trim().toLowerCase() ?? (reserve === undefined ? (before?.class ?? 'best-effort') : 'reserved');
  const kept = Object.entries(before ?? {}).filter(([name]) => before?.class === kind || name.startsWith('max'));
  const all = Object.entries(Object.fromEntries([...kept, ...given, ['class', kind]]));
  return Object.fromEntries(all.filter(([, value]) => !isNone(value))) as IoOptions;
}

function optionsOf(flags: SetFlags, before: TenantInfo | undefined): TenantOptions {
  const { bytes, files, partition, unpin, qos } = flags;
  const levels =
    qos === undefined || isNone(qos) ? undefined : Object.entries({ ...before?.qos, ...parseChanges([qos]) });
  return {
    quota: { bytes: nullable(bytes), files: nullable(files) },
    io: ioOf(flags, before?.io),
    partition: unpin ? null : partition,
    qos: isNone(qos) ? null : levels && (Object.fromEntries(levels.filter(([, level]) => level !== null)) as Qos),
  };
}

function tableOf(tenants: TenantInfo[]): string {
  const size = (bytes: number | undefined, unit = '') => (bytes === undefined ? '-' : formatSize(bytes) + unit);
  return table(
    ['tenant', '>bytes', '>of', '>files', '>of', 'class', '>max bytes', '>max calls', 'partition'],
    tenants.map(({ name, usage, quota, io, partition }) => [
      name,
      size(usage.bytes),
      size(quota.bytes),
      formatCount(usage.files),
      quota.files === undefined ? '-' : formatCount(quota.files),
      io.class === 'best-effort'
        ? `${io.class} ×${io.weight}`
        : io.class === 'reserved'
          ? `${io.class} ${size(io.bytesPerSecond, '/s')}`
          : io.class,
      size(io.maxBytesPerSecond, '/s'),
      io.maxCallsPerSecond === undefined ? '-' : `${io.maxCallsPerSecond}/s`,
      partition ?? '-',
    ]),
  );
}

export function register(program: Command): void {
  const tenant = command(program, 'tenant', {
    group: 'Stores',
    summary: 'make, change, list or remove tenants',
    examples: ['bladefs tenant set ./data acme --bytes 10GiB', 'bladefs tenant ls ./data'],
  });

  command(tenant, 'set <store> <name>', {
    summary: 'make a tenant, or change its settings',
    details: 'What is not given stays as it is, and "none" takes a limit away. A served store follows at once.',
    examples: [
      'bladefs tenant set ./data acme --bytes 10GiB --files 1000000 --weight 2',
      'bladefs tenant set ./data acme --max-bytes-per-second 20MiB --max-calls-per-second none',
    ],
  })
    .option('--bytes <size>', "the quota on the sum of its files' sizes")
    .option('--files <count>', 'the quota on its files, directories and links', orNone(wholeNumber))
    .option('--class <class>', 'realtime, reserved, best-effort or idle')
    .option('--weight <number>', 'its share of best effort', positive)
    .option('--reserve <size>', 'the bytes a second that are reserved for it')
    .option('--burst <size>', "the reservation's burst")
    .option('--deadline <time>', "the reservation's deadline", durationMs)
    .option('--max-bytes-per-second <size>', 'a ceiling on what it reads and writes')
    .option('--max-calls-per-second <number>', 'a ceiling on its calls', orNone(positive))
    .option('--partition <name>', 'pin its files to this partition')
    .addOption(tenant.createOption('--unpin', 'take its pin away').conflicts('partition'))
    .option('--qos <levels>', 'what its files want, such as read=high,reliability=low')
    .option('--json', 'print JSON')
    .action((dir: string, name: string, flags: SetFlags) =>
      withStore(dir, 'write', async ({ tenants }) => {
        await tenants.set(name, optionsOf(flags, await tenants.get(name)));
        const info = await tenants.get(name);
        if (info === undefined) throw noSuchTenant(name);
        await (flags.json ? printJson(info) : print(tableOf([info])));
      }),
    );

  command(tenant, 'get <store> <name>', {
    summary: "show a tenant's settings and usage",
    examples: ['bladefs tenant get ./data acme --json'],
  })
    .option('--json', 'print JSON')
    .action((dir: string, name: string, { json }) =>
      withStore(dir, 'read', async ({ tenants }) => {
        const info = await tenants.get(name);
        if (info === undefined) throw noSuchTenant(name);
        await (json ? printJson(info) : print(tableOf([info])));
      }),
    );

  command(tenant, 'ls <store>', {
    summary: 'list the tenants, with their usage',
    examples: ['bladefs tenant ls ./data'],
  })
    .alias('list')
    .option('--json', 'print JSON')
    .action((dir: string, { json }) =>
      withStore(dir, 'read', async ({ tenants }) => {
        const all = await tenants.list();
        await (json ? printJsonArray(all) : print(all.length === 0 ? 'There are no tenants.' : tableOf(all)));
      }),
    );

  command(tenant, 'rm <store> <names...>', {
    summary: 'remove tenants, and all their files',
    examples: ['bladefs tenant rm ./data acme'],
  })
    .alias('delete')
    .option('--json', 'print the names of those removed as JSON')
    .action(async (dir: string, names: string[], { json }) => {
      const removed: string[] = [];
      await withStore(dir, 'write', ({ tenants }) =>
        forEachOperand(names, async (name) => {
          if (!(await tenants.delete(name))) throw noSuchTenant(name);
          removed.push(name);
        }),
      );
      if (json) await printJson({ removed });
    });
}
