/** Describes the machine that a benchmark ran on. */

import { statfsSync } from 'node:fs';
import os from 'node:os';
import type { Machine } from './result.js';

const FILE_SYSTEMS: Record<number, string> = {
  61267: 'ext4',
  1481003842: 'XFS',
  2435016766: 'Btrfs',
  801189825: 'ZFS',
  16914836: 'tmpfs',
  2035054128: 'overlayfs',
};

export function machineAt(directory: string): Machine {
  return {
    cpu: os.cpus()[0]?.model.trim() ?? os.arch(),
    cores: os.availableParallelism(),
    memoryBytes: os.totalmem(),
    system: `${os.type()} ${/^\d+\.\d+/.exec(os.release())?.[0] ?? os.release()}`,
    node: process.versions.node,
    fileSystem: FILE_SYSTEMS[statfsSync(directory).type] ?? 'an unknown file system',
  };
}

export function describeMachine({ cpu, cores, memoryBytes, system, node, fileSystem }: Machine): string {
  return `${cores} cores of ${cpu}, ${Math.round(memoryBytes / 2 ** 30)} GiB, ${system}, ${fileSystem}, Node ${node}`;
}
