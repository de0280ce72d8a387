/** The type of `store.fs`: that of node:fs, so that it can be passed in its place, and a few additions. */
import type * as node from 'node:fs';
import type * as nodePromises from 'node:fs/promises';
import type { Qos } from '../options/options.js';

export interface MakeDirectoryOptions extends node.MakeDirectoryOptions {
  /** Pins the directory, and all that is made below it, to this partition. */
  partition?: string;
  /** The QoS target of the data below the directory. */
  qos?: Qos;
}

export interface FileHandle extends nodePromises.FileHandle {
  setReadahead(enabled: boolean): void;
}

interface GlobOptions<Match> {
  /** Default: `/`. */
  cwd?: string | URL;
  /** Patterns, or a function that gives true for what is to be left out with all below it. */
  exclude?: readonly string[] | ((candidate: Match) => boolean);
  /** Lets `**` pass through symbolic links. */
  followSymlinks?: boolean;
}

type Patterns = string | readonly string[];
type GlobPaths = GlobOptions<string> & { withFileTypes?: false };
type GlobDirents = GlobOptions<node.Dirent> & { withFileTypes: true };
type Matched<Match> = (error: NodeJS.ErrnoException | null, matches: Match[]) => void;
type IgnoreRule = string | RegExp | ((filename: string) => boolean);

interface WatchOptions extends node.WatchOptions {
  encoding?: BufferEncoding;
  ignore?: IgnoreRule | readonly IgnoreRule[];
  throwIfNoEntry?: boolean;
}

type Placed = MakeDirectoryOptions & ({ partition: string | undefined } | { qos: Qos | undefined });

interface PromiseAdditions {
  mkdir(path: node.PathLike, options: Placed): Promise<string | undefined>;
  open(path: node.PathLike, flags?: string | number, mode?: node.Mode): Promise<FileHandle>;
  glob(patterns: Patterns, options?: GlobPaths): AsyncIterableIterator<string>;
  glob(patterns: Patterns, options: GlobDirents): AsyncIterableIterator<node.Dirent>;
  mkdtempDisposable(
    prefix: node.PathLike,
    options?: node.EncodingOption,
  ): Promise<{ path: string; remove(): Promise<void> } & AsyncDisposable>;
  watch(
    path: node.PathLike,
    options: WatchOptions & { maxQueue?: number; overflow?: 'ignore' | 'error' },
  ): AsyncIterableIterator<nodePromises.FileChangeInfo<string>>;
}

interface Additions {
  promises: PromiseAdditions;
  mkdir(
    path: node.PathLike,
    options: Placed,
    callback: (error: NodeJS.ErrnoException | null, path?: string) => void,
  ): void;
  mkdirSync(path: node.PathLike, options: Placed): string | undefined;
  glob(patterns: Patterns, callback: Matched<string>): void;
  glob(patterns: Patterns, options: GlobPaths, callback: Matched<string>): void;
  glob(patterns: Patterns, options: GlobDirents, callback: Matched<node.Dirent>): void;
  globSync(patterns: Patterns, options?: GlobPaths): string[];
  globSync(patterns: Patterns, options: GlobDirents): node.Dirent[];
  mkdtempDisposableSync(
    prefix: node.PathLike,
    options?: node.EncodingOption,
  ): { path: string; remove(): void } & Disposable;
  watch(path: node.PathLike, options: WatchOptions, listener?: node.WatchListener<string>): node.FSWatcher;
  /** Turns readahead off, or on again, for one open file. */
  setReadahead(fd: number, enabled: boolean): void;
}

export type FileSystem = Additions & typeof node;
