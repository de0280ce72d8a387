/** Strips the types from bench/ into build/bench, which the package ships. `npm run typecheck` checks them. */
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { build } from 'esbuild';

const TARGET = 'build/bench';

function sourcesIn(folder) {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = `${folder}/${entry.name}`;
    if (entry.isDirectory()) return entry.name === 'node_modules' ? [] : sourcesIn(path);
    return path.endsWith('.ts') ? [path] : [];
  });
}

await build({
  entryPoints: sourcesIn('bench'),
  outbase: 'bench',
  outdir: TARGET,
  target: 'node20',
  logLevel: 'warning',
});

// Benchmarks are found by their folders, so one whose source has gone must not stay.
for (const path of readdirSync(TARGET, { recursive: true })) {
  const source = `bench/${path.replace(/\.(js|d\.ts)$/, '.ts')}`;
  if (!existsSync(source)) rmSync(`${TARGET}/${path}`, { recursive: true, force: true });
}
