/** Runs every example in the README and the docs. `-t docs/fs.md` picks one page. */
import { describe, expect, test } from 'vitest';
import { examplesOf, pageNames, readPage } from './pages.js';
import { runExample } from './run.js';

for (const page of pageNames()) {
  try {
    for (const example of examplesOf(readPage(page))) test(`${page}:${example[0].line}`, () => runExample(example));
  } catch (error) {
    test(page, () => Promise.reject(error));
  }
}

describe('the runner refuses', () => {
  const block = (language, code, comment?) =>
    `${comment ? `<!-- example: ${comment} -->\n` : ''}~~~${language}\n${code}\n~~~\n\n`;
  test.each([
    ['a program that throws, at its line', `Text.\n\n${block('js', 'missing();')}`, /example\.js:4\b/],
    ['a wrong result', block('js', '1 + 1; // => 3'), /2 !== 3/],
    ['a wrong type', block('ts', "const n: number = 'one';"), /TS2322/],
    ['a failure early in a pipe', block('sh', 'false | cat\ntrue'), /ended with 1/],
    ['a failure in a block that continues', block('sh', 'a=1') + block('sh', 'exit $((a + 2))', 'continues'), /with 3/],
    ['a failure in a set-up', `<!-- example: setup sh\nexit 4\n-->\n${block('sh', 'true')}`, /ended with 4/],
    ['other output', block('sh', 'echo one') + block('text', 'two', 'output'), /did not print "two"/],
    ['an unknown option', block('yaml', 'partitons: 2'), /partitons/],
    ['bad syntax', block('sh', 'if', 'syntax only, needs root'), /syntax error/],
    ['a missing script', block('sh', 'npm run nothing', 'syntax only, takes minutes'), /no script "nothing"/],
    ['an unknown language', block('jss', '1'), /cannot be run/],
    ['an unknown comment', block('js', '1', 'skip'), /unknown comment/],
  ])('%s', async (_, page, message) => {
    const running = async () => runExample(examplesOf(page)[0]);
    await expect(running()).rejects.toThrow(message);
  });
});
