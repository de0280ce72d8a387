/** The commands that go with config files: mkfs and schema. */
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import type { OpenOptions } from '../../api/options/options.js';
import { coded } from '../../base/errors.js';
import { command, wholeNumber } from '../command.js';
import { counted, formatBytes, table } from '../format.js';
import { print, printJson, shown } from '../output.js';
import { withOwnStore } from '../store.js';

async function readConfig(path: string): Promise<OpenOptions> {
  const { configOf } = await import('../../tools/config-data.js');
  const { readDataFile } = await import('../../tools/data-file.js');
  const [name, input] = path === '-' ? ['standard input', process.stdin] : [path, undefined];
  return configOf(await readDataFile(name, input), name);
}

async function mkfs(dir: string, flags: { config?: string; partitions?: number; json?: boolean }): Promise<void> {
  const options = flags.config === undefined ? { partitions: flags.partitions } : await readConfig(flags.config);
  const { readManifest } = await import('../../api/admin/manifest.js');
  if (readManifest(resolve(dir))?.creating === false) {
    throw coded('EEXIST', `there is a store in ${dir} already; to add to it, use "bladefs partition add"`);
  }
  // The file may be the service's own, which says how to open the store and not how to make it.
  const making = { ...options, create: true, readOnly: false, serve: false, shared: false };
  const config = await withOwnStore(dir, 'create', async (store) => store.owner.control.config, making);
  const partitions = config.partitions.map(
    ({ name, path, mirror, capacityBytes = null, cacheBytes, journal, tier }) => {
      const tierName = tier ?? (Object.hasOwn(config.tiers, name) ? name : undefined);
      return { name, path, mirror, capacityBytes, cacheBytes, journal, tier: tierName };
    },
  );
  if (flags.json) return printJson({ store: resolve(dir), partitions });
  const rows = partitions.map(({ name, path, mirror, capacityBytes, cacheBytes, journal, tier = '-' }) => {
    const sizes = [capacityBytes === null ? '-' : formatBytes(capacityBytes), formatBytes(cacheBytes)];
    return [name, tier, ...sizes, journal, mirror === undefined ? path : `${path} + ${mirror}`];
  });
  await print(`Created a store of ${counted(rows.length, 'partition')} in ${shown(dir)}.\n`);
  await print(table(['partition', 'tier', '>capacity', '>cache', 'journal', 'device'], rows));
}

export function register(program: Command): void {
  command(program, 'mkfs <store>', {
    group: 'Stores',
    summary: 'create a store',
    details:
      "The config file holds the options of open(), as JSON or YAML. Its paths are relative to the store's folder. " +
      'A store that exists is left alone.',
    examples: ['bladefs mkfs ./data', 'bladefs mkfs ./data --partitions 4', 'bladefs mkfs ./data --config tiers.yaml'],
  })
    .option('-c, --config <file>', 'partitions, tiers and scoring; - is standard input')
    .addOption(
      new Option('--partitions <count>', 'how many (default: one per core, at most 4)')
        .argParser(wholeNumber)
        .conflicts('config'),
    )
    .option('--json', 'print the partitions as JSON')
    .action(mkfs);

  command(program, 'schema', {
    group: 'Stores',
    summary: 'print the JSON Schema of config files, for editors',
    examples: ['bladefs schema > store.schema.json'],
  })
    .addOption(new Option('--json').hideHelp())
    .action(async () => printJson((await import('../../api/options/options.js')).optionsJsonSchema()));
}
