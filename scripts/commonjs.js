/**
 * Writes dist/commonjs, which `require` loads. Each entry point there passes on to its ES module, so that `require` and
 * `import` give one copy of the library. A loader that cannot do that, such as Jest's, gets a CommonJS build of them all.
 */
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { build } from 'esbuild';

const FOLDER = 'dist/commonjs';

export const AS_COMMONJS = {
  format: 'cjs',
  supported: { 'dynamic-import': false },
  define: { 'import.meta.url': 'ownUrl' },
  banner: { js: `'use strict';\nconst ownUrl = require('node:url').pathToFileURL(__filename).href;` },
};

/**
 * Checkers of types see a default export only if it is spelled out. `__esModule` is for compiled CommonJS callers alone,
 * so it is set at run time: an `import` gets the ES module, and never this file.
 */
const WITH_DEFAULT = `exports.default = loaded.default;
Object.assign(exports, loaded, { __esModule: true });`;

/** Jest passes on the features of the Node that runs it, but has no loaders in `require.extensions`. */
const entryText = (name, module, hasDefault) => `'use strict';
const requiresModules = process.features.require_module && require.extensions?.['.js'];
const loaded = requiresModules ? require('${module}') : require('./library.cjs')['${name}']();
${hasDefault ? WITH_DEFAULT : 'module.exports = loaded;'}
`;

const fromFolder = (path) => path.replace('./dist/', '../');

export function buildCommonJs(common) {
  rmSync(FOLDER, { recursive: true, force: true });
  mkdirSync(FOLDER);
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
  const loaders = [];
  for (const entry of Object.values(exports).filter((entry) => entry.require)) {
    const name = basename(entry.require.default, '.cjs');
    const source = fromFolder(entry.types).replace(/\.d\.ts$/, '.js');
    const hasDefault = /^export default /m.test(readFileSync(entry.types, 'utf8'));
    const names = hasDefault ? ['*', '{ default }'] : ['*'];
    writeFileSync(entry.require.types, names.map((what) => `export ${what} from '${source}';\n`).join(''));
    writeFileSync(entry.require.default, entryText(name, fromFolder(entry.default), hasDefault));
    // Loaded only when asked for, since an entry point may need an optional package.
    loaders.push(`exports['${name}'] = () => require('${source}');`);
  }
  return build({
    ...common,
    ...AS_COMMONJS,
    stdin: { contents: loaders.join('\n'), resolveDir: FOLDER },
    outdir: undefined,
    outfile: `${FOLDER}/library.cjs`,
  });
}
