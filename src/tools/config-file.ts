/** Reads the options of `open` from a JSON or YAML file. */
import type { OpenOptions } from '../api/options/options.js';
import { configOf } from './config-data.js';
import { readDataFile } from './data-file.js';

/** The file's options, checked, ready for `open(dir, options)`. A mistake is EINVAL, naming the file and the field. */
export async function readConfigFile(path: string): Promise<OpenOptions> {
  return configOf(await readDataFile(path), path);
}
