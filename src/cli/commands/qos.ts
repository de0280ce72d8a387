/** `bladefs qos` and `bladefs defrag`: targets, tiers, the report and migration. */
import { writeFile } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import type { Command } from 'commander';
import type { MoveOptions } from '../../api/admin/jobs.js';
import { checkQos } from '../../api/options/options.js';
import { suggest } from '../../api/options/shapes.js';
import { coded, messageOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { formatSize } from '../../base/units.js';
import { FIT_NAMES, FITS, type QosReport } from '../../qos/report.js';
import { formatLevels, type NamedLevels, namedLevels } from '../../qos/score.js';
import type { Moved } from '../../vfs/moving/job.js';
import { command, forEachOperand, interruption, usageError } from '../command.js';
import { counted, formatCount, formatPercent, table } from '../format.js';
import { print, printJson, shown, warn } from '../output.js';
import { withProgress } from '../progress.js';
import { storePath, withStore } from '../store.js';

type Changes = Record<string, NamedLevels[string] | null>;

/** `read=high write=`, or the same with commas. An empty level removes the attribute. */
export function parseChanges(words: string[]): Changes {
  const changes = new Map<string, Changes[string]>();
  for (const word of words.flatMap((each) => each.split(',')).filter((each) => each.trim() !== '')) {
    const [, attribute, level] = /^\s*([^=]+?)\s*=\s*(.*)$/s.exec(word) ?? [];
    if (attribute === undefined) throw usageError(`expected attribute=level, such as reliability=high, not '${word}'`);
    try {
      const [[name, named]] = Object.entries(namedLevels(checkQos({ [attribute]: level || 0 })));
      changes.set(name, level === '' ? null : named);
    } catch (error) {
      throw usageError(messageOf(error));
    }
  }
  return Object.fromEntries(changes);
}

function warnOfUndelivered(changes: Changes, tiers: Record<string, NamedLevels>): void {
  const delivered = [...new Set(Object.values(tiers).flatMap(Object.keys))];
  for (const [attribute, level] of Object.entries(changes)) {
    if (level === null || delivered.includes(attribute)) continue;
    const advice = delivered.length > 0 ? suggest(attribute, delivered) : 'define tiers with "bladefs qos tier"';
    warn(`no tier delivers '${attribute}' yet; ${advice}`);
  }
}

function reportTables(report: QosReport, withContainers: boolean): string {
  const size = (blocks: number) => formatSize(blocks * BLOCK_BYTES);
  const figures = ({ blocks, matched, score }: Omit<QosReport, 'partitions' | 'worst'>) => [
    size(blocks),
    formatPercent(matched),
    formatCount(score),
  ];
  const sections: Array<[string[], Array<Array<string | number>>]> = [
    [
      ['partition', 'tier', 'delivers', '>data', '>matched', '>score'],
      [
        ...report.partitions.map((one) => [
          one.name,
          one.tier ?? '-',
          formatLevels(one.delivers) || '-',
          ...figures(one),
        ]),
        ['total', '', '', ...figures(report)],
      ],
    ],
    [
      ['attribute', '>data', ...FITS.map((fit) => `>${FIT_NAMES[fit]}`), '>score'],
      Object.entries(report.attributes).map(([name, sums]) => [
        name,
        size(sums.blocks),
        ...FITS.map((fit) => formatPercent(sums[fit])),
        formatCount(sums.score),
      ]),
    ],
    [
      ['partition', '>container', '>data', '>matched', '>score'],
      report.partitions.flatMap(({ name, containers }) =>
        (withContainers ? containers : []).map((one) => [name, one.index, ...figures(one)]),
      ),
    ],
    [
      ['>score', '>size', 'partition', 'wants', 'worst placed'],
      report.worst.map((one) => [
        formatCount(one.score),
        formatSize(one.size),
        one.partition,
        formatLevels(one.wants),
        one.path,
      ]),
    ],
  ];
  return sections
    .filter(([, rows]) => rows.length > 0)
    .map(([headings, rows]) => table(headings, rows))
    .join('\n\n');
}

/** Runs work that moves files, with a progress bar and Ctrl-C, and says what moved. */
export async function showMoving(
  label: string,
  json: boolean,
  work: (options: MoveOptions) => Promise<Moved>,
  outcome = '',
): Promise<void> {
  const moved = await withProgress(label, 'bytes', (report) =>
    work({ signal: interruption(), onProgress: ({ bytes, totalBytes }) => report(bytes, totalBytes) }),
  );
  await (json
    ? printJson(moved)
    : print(`Moved ${counted(moved.files, 'file')} (${formatSize(moved.bytes)}).${outcome}`));
}

function registerTargets(qos: Command): void {
  command(qos, 'get <store> <paths...>', {
    summary: 'show what files want, and where they are',
    examples: ['bladefs qos get ./data /logs /photos/cat.jpg'],
  })
    .option('--json', 'print JSON')
    .action((dir: string, paths: string[], { json }) =>
      withStore(dir, 'read', async (store) => {
        const found: Array<{ path: string; partition: string; qos: NamedLevels }> = [];
        await forEachOperand(paths.map(storePath), async (path) => {
          found.push({ path, ...(await store.locate(path)), qos: await store.qos.get(path) });
        });
        if (json) return printJson(found);
        for (const { path, partition, qos: wants } of found) {
          await print(shown(`${path}: ${formatLevels(wants) || 'no target'} (on ${partition})`));
        }
      }),
    );

  command(qos, 'set <store> <path> [levels...]', {
    summary: 'change what a file or directory wants',
    details:
      'A level is low, medium, high or a number. Attributes that are not named stay as they are, and "read=" removes one. ' +
      'New files inherit from their directory. Existing ones move at the next migration.',
    examples: ['bladefs qos set ./data /logs reliability=high -R', 'bladefs qos set ./data /tmp --clear -R'],
  })
    .option('-R, --recursive', 'also everything below the directory')
    .option('--clear', 'first remove the whole target')
    .option('--json', 'print what the path now wants, as JSON')
    .action((dir: string, path: string, words: string[], { recursive = false, clear = false, json }) => {
      const changes = parseChanges(words);
      if (Object.keys(changes).length === 0 && !clear) throw usageError('give attribute=level, or --clear');
      return withStore(dir, 'write', async (store) => {
        await store.qos.set(storePath(path), changes, { recursive, merge: !clear, signal: interruption() });
        warnOfUndelivered(changes, await store.qos.tiers());
        if (json) await printJson({ path: storePath(path), qos: await store.qos.get(storePath(path)) });
      });
    });

  command(qos, 'tier <store> [name] [levels...]', {
    summary: 'show or change what tiers deliver',
    details: 'A partition without a tier belongs to the tier of its own name.',
    examples: ['bladefs qos tier ./data', 'bladefs qos tier ./data fast read=high write=high reliability=low'],
  })
    .option('--json', 'print JSON')
    .action((dir: string, name: string | undefined, words: string[], { json }) => {
      const changes = parseChanges(words);
      return withStore(dir, words.length > 0 ? 'write' : 'read', async (store) => {
        if (name !== undefined && words.length > 0) await store.qos.setTier(name, changes, { merge: true });
        const tiers = await store.qos.tiers();
        const chosen = Object.entries(tiers).filter(([tier]) => name === undefined || tier === name);
        if (name !== undefined && chosen.length === 0) {
          throw coded('ENOENT', `there is no tier '${name}'; ${suggest(name, Object.keys(tiers))}`);
        }
        if (json) return printJson(Object.fromEntries(chosen));
        await print(
          table(
            ['tier', 'delivers'],
            chosen.map(([tier, levels]) => [tier, formatLevels(levels)]),
          ),
        );
      });
    });
}

export function register(program: Command): void {
  const qos = command(program, 'qos', {
    group: 'QoS',
    summary: 'say what data needs, see how well it is placed, and move it',
    examples: ['bladefs qos set ./data /logs reliability=high -R', 'bladefs qos migrate ./data'],
  });
  registerTargets(qos);

  command(qos, 'report <store>', {
    summary: 'show how well data is placed',
    examples: ['bladefs qos report ./data', 'bladefs qos report ./data --html report.html'],
  })
    .option('--containers', 'list every container too')
    .option('--json', 'print JSON')
    .option('--html [file]', 'write one self-contained page with allocation maps (default: to standard output)')
    .action(async (dir: string, { containers = false, json, html }) => {
      const pageToOutput = html === true || html === '-';
      if (json && pageToOutput) throw usageError('with --json, give --html a file');
      const report = await withStore(dir, 'read', (store) => store.qos.report());
      if (html !== undefined) {
        const { reportPage } = await import('../../tools/qos-report.js');
        const page = reportPage(report, basename(resolve(dir)));
        await (pageToOutput ? print(page) : writeFile(html, page));
      }
      if (json) await printJson(report);
      else if (!pageToOutput) await print(reportTables(report, containers));
    });

  command(qos, 'migrate <store> [path]', {
    summary: 'move files to where they cost less',
    details: 'It can be stopped at any time: each file is wholly in its old place or in its new one.',
    examples: ['bladefs qos migrate ./data', 'bladefs qos migrate ./data /logs'],
  })
    .option('--json', 'print JSON')
    .action((dir: string, path = '/', { json }) =>
      withStore(dir, 'write', (store) =>
        showMoving('Migrating', json, (options) => store.qos.migrate(storePath(path), options)),
      ),
    );

  command(program, 'defrag <store> [path]', {
    group: 'QoS',
    summary: 'make scattered files contiguous, each on its own partition',
    examples: ['bladefs defrag ./data', 'bladefs defrag ./data /db'],
  })
    .option('--json', 'print JSON')
    .action((dir: string, path = '/', { json }) =>
      withStore(dir, 'write', (store) =>
        showMoving('Defragmenting', json, (options) => store.qos.defrag(storePath(path), options)),
      ),
    );
}
