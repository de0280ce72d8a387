/** The workload `module`: the user's own code, whose default export is an `OpenWorkload`. */

import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { described } from '#dist/api/options/shapes.js';
import { coded, messageOf } from '#dist/base/errors.js';
import { expandHome } from '#dist/tools/data-file.js';
import { anything, dataSize, filePath } from '../fields.js';
import type { OpenWorkload } from '../types.js';
import { defineWorkload } from './kind.js';

export default defineWorkload({
  fields: {
    module: described("Its path, from the experiment file's folder.", filePath),
    options: described('Handed to the module as they are.', anything),
    diskBytes: described('The most that it stores, for the check of free space. Default: nothing.', dataSize),
  },
  required: ['module'],
  settle({ module, options = {}, diskBytes = 0 }, what, folder) {
    const path = resolve(folder, expandHome(module!));
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) {
      throw coded('ENOENT', `${what}.module names ${path}, and there is no such file`);
    }
    return { path, options, diskBytes };
  },
  demand: ({ diskBytes }) => ({ diskBytes, memoryBytes: 0 }),
  async open({ path, options }, { fs, root, view, random }) {
    const { default: open }: { default?: OpenWorkload } = await import(pathToFileURL(path).href).catch((error) => {
      throw coded('EINVAL', `cannot load ${path}: ${messageOf(error)}`, error);
    });
    const opened = typeof open === 'function' ? await open({ fs, root, view, options, random }) : undefined;
    if (typeof opened === 'function') return { call: opened };
    if (typeof opened?.call === 'function') return { call: opened.call.bind(opened), close: () => opened.close?.() };
    throw coded('EINVAL', `the default export of ${path} must be a function that gives a function, or { call, close }`);
  },
});
