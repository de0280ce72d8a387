/** The type of `store.fs`: that of node:fs, so that it can be passed in its place, and a few additions. */
import type * as node from 'node:fs';
import type * as nodePromises from 'node:fs/promises';
import type { Qos } from '../options/options.js';

export interface MakeDirectoryOptions extends node.MakeDirectoryOptions {
  /** Pins the directory, and all that is made below it, to this partition. */
  partition?: string;
  /** What the data below the directory wants. */
  qos?: Qos;
}

export interface FileHandle extends nodePromises.FileHandle {
  setReadahead(enabled: boolean): void;
}

type Placed = MakeDirectoryOptions & ({ partition: string | undefined } | { qos: Qos | undefined });

interface PromiseAdditions {
  mkdir(path: node.PathLike, options: Placed): Promise<string | undefined>;
  open(path: node.PathLike, flags?: string | number, mode?: node.Mode): Promise<FileHandle>;
}

interface Additions {
  promises: PromiseAdditions;
  mkdir(
    path: node.PathLike,
    options: Placed,
    callback: (error: NodeJS.ErrnoException | null, path?: string) => void,
  ): void;
  mkdirSync(path: node.PathLike, options: Placed): string | undefined;
  /** Turns readahead off, or on again, for one open file. */
  setReadahead(fd: number, enabled: boolean): void;
}

export type FileSystem = Additions & typeof node;
