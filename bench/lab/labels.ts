/** How setups and the values of a sweep are named in reports. */

import type { SetupResult } from './types.js';

export const valueText = (value: unknown): string => (typeof value === 'string' ? value : JSON.stringify(value));

/** A setup's name, with its place in the sweep. */
export function labelOf({ name, sweep = {} }: Pick<SetupResult, 'name' | 'sweep'>): string {
  return [name, ...Object.entries(sweep).map(([field, value]) => `${field} = ${valueText(value)}`)].join(', ');
}
