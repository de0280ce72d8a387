/** `bladefs partition add|resize|remove`. */
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { formatSize } from '../../base/units.js';
import { command, hostPath, wholeNumber } from '../command.js';
import { print, printJson } from '../output.js';
import { withStore } from '../store.js';
import { showMoving } from './qos.js';

/** On a command line a relative path starts at the working directory, not at the store's folder. */
const devicePath = (text: string): string => (text.startsWith('~/') ? text : resolve(hostPath(text)));

export function register(program: Command): void {
  const partition = command(program, 'partition', {
    group: 'Stores',
    summary: 'add, resize or remove a partition',
    examples: ['bladefs partition add ./data ssd --path /mnt/ssd/ssd.blade', 'bladefs partition remove ./data p0'],
  });

  command(partition, 'add <store> <name>', {
    summary: 'add a partition',
    details: 'It takes new data at once, and "bladefs qos migrate" moves over the files that fit it better.',
    examples: ['bladefs partition add ./data ssd --path /mnt/ssd/ssd.blade --capacity 200GiB --tier fast'],
  })
    .option('--path <file>', "a file or a block device (default: <name>.blade in the store's folder)", devicePath)
    .option('--mirror <file>', 'where to keep a second copy', devicePath)
    .option('--capacity <size>', 'the most space that it may take')
    .option('--cache <size>', 'memory for cached blocks')
    .option('--journal <mode>', 'data, metadata or none')
    .option('--journal-size <size>', 'the size of the journal')
    .option('--tier <name>', 'the tier that it belongs to')
    .option('--exclusive', 'take only what is pinned to it')
    .option('--direct', "bypass the host's page cache")
    .option('--cpus <list>', 'the cores that it may run on, such as 0,1', (text) => text.split(',').map(wholeNumber))
    .option('--numa-node <number>', 'run on the cores of this NUMA node', wholeNumber)
    .option('--disk <label>', 'share one disk budget with the partitions of the same label')
    .option('--force', 'overwrite a block device that holds other data')
    .option('--json', "print the store's partitions as JSON")
    .action((dir: string, name: string, { json, ...options }) =>
      withStore(dir, 'write', async (store) => {
        await store.addPartition({ name, ...options });
        const partitions = (await store.stats()).partitions.map((partition) => partition.name);
        await (json ? printJson({ partitions }) : print(`Added ${name}. The partitions are ${partitions.join(', ')}.`));
      }),
    );

  command(partition, 'resize <store> <name> <capacity>', {
    summary: "raise a partition's capacity",
    details: 'It takes effect at once on a served store. A config that gives the old capacity still opens the store.',
    examples: ['bladefs partition resize ./data ssd 400GiB'],
  })
    .option('--json', 'print JSON')
    .action((dir: string, name: string, capacity: string, { json }) =>
      withStore(dir, 'write', async (store) => {
        await store.resizePartition(name, capacity);
        const { space } = (await store.stats()).partitions.find((partition) => partition.name === name)!;
        const capacityBytes = space!.capacityBytes!;
        await (json ? printJson({ name, capacityBytes }) : print(`${name} may now take ${formatSize(capacityBytes)}.`));
      }),
    );

  command(partition, 'remove <store> <name>', {
    summary: 'move everything off a partition, and remove it',
    details: 'Pins to it lapse. Its file is deleted; a block device loses its superblocks.',
    examples: ['bladefs partition remove ./data p0'],
  })
    .option('--json', 'print JSON')
    .action((dir: string, name: string, { json }) =>
      withStore(dir, 'write', (store) =>
        showMoving('Draining', json, (options) => store.removePartition(name, options), ` Removed ${name}.`),
      ),
    );
}
