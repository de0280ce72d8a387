/** Finds the manual's pages, and reads their examples, links and headings. docs/development.md explains the comments. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { marked } from 'marked';

export const ROOT = join(import.meta.dirname, '../..');

export interface Block {
  /** One of the values of `LANGUAGES`. */
  language: string;
  code: string;
  /** The page's line on which the code starts, from 1. */
  line: number;
  continues?: boolean;
  /** The name to save it under, in place of running it. */
  file?: string;
  /** Why it cannot be run. */
  syntaxOnly?: string;
  /** It is what the block before it prints. */
  output?: boolean;
}

const LANGUAGES = {
  js: 'js',
  javascript: 'js',
  ts: 'ts',
  typescript: 'ts',
  sh: 'sh',
  bash: 'sh',
  yaml: 'yaml',
  json: 'json',
};
/** Shown and never run. Any other language is refused, so that a slip of the pen cannot hide an example. */
const PROSE = ['', 'text', 'promql', 'markdown'];

export function pageNames(): string[] {
  const docs = readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' });
  return ['README.md', ...docs.filter((name) => name.endsWith('.md')).map((name) => `docs/${name}`)];
}

export const readPage = (name: string): string => readFileSync(join(ROOT, name), 'utf8');

function tokensOf(text: string) {
  const tokens = [];
  marked.walkTokens(marked.lexer(text), (token) => void tokens.push(token));
  return tokens;
}

function settingOf(comment: string, line: number): Partial<Block> {
  if (comment === 'continues') return { continues: true };
  if (comment === 'output') return { continues: true, output: true };
  const [, file, syntaxOnly] = comment.match(/^(?:file (\S+)|syntax only, (.+))$/) ?? [];
  if (file) return { file };
  if (syntaxOnly) return { syntaxOnly };
  throw new Error(`line ${line}: unknown comment "example: ${comment}"`);
}

function blocksOf(text: string): Block[] {
  const blocks: Block[] = [];
  let settings: Partial<Block> = {};
  let at = 0;
  const lineOf = (raw: string) => {
    at = Math.max(at, text.indexOf(raw.trim().split('\n')[0], at));
    const line = text.slice(0, at).split('\n').length;
    if (text.startsWith(raw.trim(), at)) at += raw.trim().length;
    return line;
  };
  const add = (language: string, code: string, line: number) => {
    if (language in LANGUAGES || settings.output) {
      blocks.push({ language: LANGUAGES[language] ?? 'text', code, line: line + 1, ...settings });
    } else if (!PROSE.includes(language) || Object.keys(settings).length > 0) {
      throw new Error(`line ${line}: an example in "${language}" cannot be run`);
    }
    settings = {};
  };
  for (const token of tokensOf(text)) {
    if (token.type === 'code') add(token.lang ?? '', token.text, lineOf(token.raw));
    if (token.type !== 'html') continue;
    for (const [whole, comment] of token.raw.matchAll(/<!-- example: (.*?)\s*-->/gs)) {
      const line = lineOf(whole);
      const [, language, code] = comment.match(/^setup (\w+)\n(.*)$/s) ?? [];
      if (code === undefined) Object.assign(settings, settingOf(comment, line));
      else {
        add(language, code, line);
        settings = { continues: true };
      }
    }
  }
  if (Object.keys(settings).length > 0) throw new Error('the last example comment has no block after it');
  return blocks;
}

/** An example is a block and those that continue it. One that is only parsed stands alone, and is passed over. */
export function examplesOf(text: string): Block[][] {
  const examples: Block[][] = [];
  let current: Block[] | undefined;
  for (const block of blocksOf(text)) {
    if (block.syntaxOnly) examples.push([block]);
    else if (!block.continues && !current?.at(-1).file) {
      current = [block];
      examples.push(current);
    } else if (current) current.push(block);
    else throw new Error(`line ${block.line}: there is no example to continue`);
  }
  if (current?.at(-1).file) throw new Error('the last file is used by no example');
  return examples;
}

/** The targets of links and images within the project. */
export function linksOf(text: string): string[] {
  const links = tokensOf(text).filter(({ type }) => type === 'link' || type === 'image');
  return links.map(({ href }) => decodeURI(href)).filter((href) => !/^[a-z]+:/.test(href));
}

/** The paths of the project's own files that a page names in code spans. */
export function sourcePathsOf(text: string): string[] {
  const spans = tokensOf(text).filter(({ type }) => type === 'codespan');
  return spans.map((span) => span.text).filter((span) => /^(src|test|bench|config|scripts)\/[\w./-]*$/.test(span));
}

/** The anchors that GitHub gives to the headings. */
export function anchorsOf(text: string): string[] {
  const headings = tokensOf(text).filter(({ type }) => type === 'heading');
  return headings.map((heading) =>
    heading.text
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
}
