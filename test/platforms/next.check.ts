/** The packed package in a Next.js app, with the one setting that the docs give. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { env, install, newStore, run, scratch, tarball } from '../package/scratch.ts';

const project = join(scratch, 'project');
const NEXT = 'node_modules/next/dist/bin/next';

/** Each load of a route opens the store again, as a hot reload does. */
const route = (label: string) => `import { open } from 'bladefs';
export const dynamic = 'force-dynamic';
const opening = open(process.env.STORE, { shared: true });

export async function GET() {
  const store = await opening;
  const bucket = await store.bucket('visits');
  const count = Number((await bucket.get('count')) ?? 0) + 1;
  await bucket.put('count', String(count));
  await store.fs.promises.writeFile('/last.txt', Buffer.alloc(2_000_000), { flush: true });
  return new Response(\`${label} \${count} \${store.fs.globSync('/*.txt')}\`);
}
`;

function writeRoute(name: string, label: string): void {
  fs.mkdirSync(join(project, 'app', name), { recursive: true });
  fs.writeFileSync(join(project, 'app', name, 'route.js'), route(label));
}

/** Starts a server on loopback, until the test ends. Gives the function that asks it. */
async function serve(cwd: string, ...args: string[]): Promise<(path: string) => Promise<string>> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const variables = { ...env, STORE: newStore(), PORT: String(port), HOSTNAME: '127.0.0.1' };
  const server = spawn('node', args, { cwd, env: variables, detached: true });
  onTestFinished(() => void process.kill(-server.pid, 'SIGKILL'));
  let said = '';
  for (const stream of [server.stdout, server.stderr]) stream.on('data', (chunk) => (said += chunk));
  await expect.poll(() => said, { timeout: 200_000 }).toContain('Ready');
  return async (path) => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`);
    return response.ok ? response.text() : said;
  };
}

beforeAll(async () => {
  env.NEXT_TELEMETRY_DISABLED = '1';
  await install(project, tarball, 'next@16', 'react@19', 'react-dom@19');
  const config = "export default { serverExternalPackages: ['bladefs'], output: 'standalone' };";
  fs.writeFileSync(join(project, 'next.config.mjs'), config);
  writeRoute('one', 'first');
  writeRoute('two', 'other');
});

test('next build works, and its standalone output works away from the project', async () => {
  await run(project, 'env', `STORE=${newStore()}`, 'node', NEXT, 'build');
  const deployed = join(scratch, 'deployed');
  fs.cpSync(join(project, '.next/standalone'), deployed, { recursive: true, verbatimSymlinks: true });
  await run(deployed, 'node', '-e', "require('@node-rs/crc32')");
  const get = await serve(deployed, 'server.js');
  expect([await get('/one'), await get('/two')]).toEqual(['first 1 /last.txt', 'other 2 /last.txt']);
});

test('next dev keeps the store across a hot reload', async () => {
  const get = await serve(project, NEXT, 'dev', '--hostname', '127.0.0.1');
  expect([await get('/one'), await get('/two')]).toEqual(['first 1 /last.txt', 'other 2 /last.txt']);
  writeRoute('one', 'edited');
  for (let count = 3, answer = ''; !answer.startsWith('edited'); count++) {
    answer = await get('/one');
    expect(answer).toMatch(new RegExp(`^(first|edited) ${count} /last.txt$`));
  }
});
