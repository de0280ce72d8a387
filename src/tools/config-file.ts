/** Reads the options of `open` from a JSON or YAML file. */
import { checkOpenOptions, type OpenOptions } from '../api/options/options.js';
import { coded, codeOf, messageOf } from '../base/errors.js';
import { readDataFile } from './data-file.js';

/** The file's options, checked, ready for `open(dir, options)`. A mistake is EINVAL, naming the file and the field. */
export async function readConfigFile(path: string): Promise<OpenOptions> {
  return configOf(await readDataFile(path), path);
}

/** @internal */
export function configOf(data: unknown, path: string): OpenOptions {
  if (typeof data !== 'object' || data === null || Array.isArray(data)) {
    throw coded('EINVAL', `${path} must hold settings by name, such as "partitions: 2"`);
  }
  const { $schema: _forEditors, ...options } = data as Record<string, unknown>;
  try {
    return checkOpenOptions(options, 'config');
  } catch (error) {
    throw coded(codeOf(error) ?? 'EINVAL', `${path}: ${messageOf(error).replace(/(?<=^| in )config\./, '')}`, error);
  }
}
