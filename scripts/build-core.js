/** Compiles src/core to WebAssembly, as a module that exports its bytes. It does nothing if no source has changed. */
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';

const TARGET = 'dist/cache/core-binary.js';
const sources = readdirSync('src', { recursive: true }).filter((path) => /^core.+\.ts$|-layout\.ts$/.test(path));
const hash = createHash('sha256').update(readFileSync(import.meta.filename));
for (const path of sources.sort()) hash.update(readFileSync(`src/${path}`));
const stamp = `// Built from src/core, whose hash was ${hash.digest('hex')}.\n`;

if (!existsSync(TARGET) || !readFileSync(TARGET, 'utf8').startsWith(stamp)) {
  const { default: asc } = await import('assemblyscript/asc');
  const memory = ['--importMemory', '--sharedMemory', '--noExportMemory', '--initialMemory', '1'];
  const options = ['-O3', '--runtime', 'stub', '--enable', 'threads', ...memory, '--maximumMemory', '65536'];
  let binary;
  const { error } = await asc.main(['src/core/index.ts', '--outFile', 'core.wasm', ...options], {
    stderr: process.stderr,
    writeFile(_name, bytes) {
      binary = Buffer.from(bytes);
    },
  });
  if (error) process.exit(1);
  mkdirSync('dist/cache', { recursive: true });
  writeFileSync(TARGET, `${stamp}export const CORE_BINARY = '${binary.toString('base64')}';\n`);
}
