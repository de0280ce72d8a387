/** The shapes of the fields that several parts of an experiment file have. */

import type { IoOptions } from 'bladefs';
import { checkIo } from '#dist/api/options/options.js';
import { mustBe, number, type Shape, size, text } from '#dist/api/options/shapes.js';
import { GIB } from '#dist/base/units.js';

export const share = number(0, 1);
export const count = (most: number): Shape<number> => number(1, most, 'integer');
export const requestSize = size(1, GIB);
export const dataSize = size(1, 2 ** 52);
export const filePath = text(/^[^\0]{1,4096}$/, 'a path');

const line = text(/^[^\n]{1,200}$/, 'a line of text');

/** YAML reads `name: 8` as a number. */
export const label: Shape<string> = {
  check: (value, what) => line.check(typeof value === 'number' ? String(value) : value, what),
  schema: { type: ['string', 'number'], minLength: 1, maxLength: 200 },
};

export const anything: Shape<unknown> = { check: (value) => value, schema: {} };

const DURATION = /^\s*(\d+(?:\.\d*)?|\.\d+)\s*(ms|s|min|)\s*$/;
const SECONDS_PER_UNIT: Record<string, number> = { ms: 0.001, s: 1, '': 1, min: 60 };
const MOST_SECONDS = 86_400;

export function seconds(least: number): Shape<number> {
  return {
    check(value, what) {
      const [, amount, unit] = (typeof value === 'string' && DURATION.exec(value)) || [];
      const given = unit === undefined ? value : Number(amount) * SECONDS_PER_UNIT[unit];
      if (typeof given === 'number' && given >= least && given <= MOST_SECONDS) return given;
      throw mustBe(
        what,
        `from ${least} to ${MOST_SECONDS} seconds, as a number or as in '500ms', '5s' or '2min'`,
        value,
      );
    },
    schema: { anyOf: [number(least, MOST_SECONDS).schema, { type: 'string', pattern: DURATION.source }] },
  };
}

export const io: Shape<IoOptions> = {
  check(value, what) {
    checkIo(value, what);
    return value as IoOptions;
  },
  schema: {
    type: 'object',
    properties: {
      class: { enum: ['realtime', 'reserved', 'best-effort', 'idle'] },
      weight: { type: 'number' },
      bytesPerSecond: dataSize.schema,
      burstBytes: dataSize.schema,
      deadlineMs: { type: 'number' },
      maxBytesPerSecond: dataSize.schema,
      maxCallsPerSecond: { type: 'number' },
    },
    additionalProperties: false,
  },
};
