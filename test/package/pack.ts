/** Packs the package once for all the checks, unless BLADEFS_TARBALL names a tarball. */
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export default function pack({ provide }) {
  if (process.env.BLADEFS_TARBALL) return provide('tarball', process.env.BLADEFS_TARBALL);
  const folder = mkdtempSync(join(tmpdir(), 'bladefs-tarball-'));
  const cwd = join(import.meta.dirname, '../..');
  const said = execFileSync('npm', ['pack', '--silent', '--pack-destination', folder], { cwd, encoding: 'utf8' });
  provide('tarball', join(folder, said.trim().split('\n').at(-1)));
  return () => rmSync(folder, { recursive: true });
}
