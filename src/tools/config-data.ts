/** Checks the data of a config file as the options of `open`. */
import { checkOpenOptions, type OpenOptions } from '../api/options/options.js';
import { coded, codeOf, messageOf } from '../base/errors.js';

/** `path` names the file in messages. */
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
