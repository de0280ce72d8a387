/** Builds self-contained HTML pages in which every interpolated value is text unless it is already `Html`. */

/** Markup that is safe to emit. Only the `html` tag makes it, so a user's string can never be taken for one. */
class Html {
  readonly #markup: string;

  constructor(markup: string) {
    this.#markup = markup;
  }

  toString(): string {
    return this.#markup;
  }
}

export type { Html };

/** `undefined`, `null` and `false` give nothing, so that `condition && html`...`` works. */
export type Content = Html | string | number | false | null | undefined | readonly Content[];

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;', "'": '&#39;' };
// Controls are invisible, and the bidirectional ones reorder the text around a name. Tab and newline stay.
const SPECIAL = /[&<>"'\u202a-\u202e\u2066-\u2069]|[^\P{Cc}\t\n]/gu;

/** Makes text safe as an element's content or a quoted attribute's value. */
export function escapeHtml(text: string): string {
  return text.replace(SPECIAL, (char) => ENTITIES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

function render(content: Content): string {
  if (content === undefined || content === null || content === false) return '';
  if (content instanceof Html) return content.toString();
  if (Array.isArray(content)) return content.map(render).join('');
  return escapeHtml(String(content));
}

/** A template tag for HTML and SVG. Quote every attribute that takes a value. */
export function html(parts: TemplateStringsArray, ...values: Content[]): Html {
  return new Html(parts.reduce((markup, part, index) => markup + render(values[index - 1]) + part));
}

const STYLE = html`
:root { color-scheme: light dark; --ink: #1c2430; --faint: #5d6878; --rule: #d8dde5; --paper: #fff; }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --faint: #9aa5b5; --rule: #39414d; --paper: #15191f; } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper); max-width: 64rem;
  margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.7rem; margin-bottom: .3rem; overflow-wrap: anywhere; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; }
pre, .scroll { overflow-x: auto; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid var(--rule); text-align: left; overflow-wrap: break-word; }
th { color: var(--faint); font-weight: 600; }
.number { text-align: right; white-space: nowrap; }
.note { color: var(--faint); }
.good { color: #1a8a4a; font-weight: 600; }
.bad { color: #d9433b; font-weight: 600; }
.legend { display: flex; flex-wrap: wrap; gap: .2rem 1.1rem; list-style: none; padding: 0; margin: .5rem 0; }
.legend i { display: inline-block; width: .8em; height: .8em; margin-right: .4em; border-radius: 2px; }
svg { display: block; max-width: 100%; height: auto; }
svg text { font-size: 12px; fill: var(--ink); }
svg .grid { stroke: var(--rule); }
`;

/** A whole document. Its policy forbids scripts and outside requests, as a second defence behind the escaping. */
export function page({ title, body, style }: { title: string; body: Content; style?: Html }): string {
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<title>${title}</title>
<style>${STYLE}${style}</style>
</head>
<body>
<h1>${title}</h1>
${body}
</body>
</html>
`.toString();
}

/** The first `textColumns` columns are aligned left, and the others right, as numbers. */
export function table(headings: readonly Content[], rows: ReadonlyArray<readonly Content[]>, textColumns = 1): Html {
  const align = (column: number) => column >= textColumns && html` class="number"`;
  const head = headings.map((heading, column) => html`<th${align(column)}>${heading}</th>`);
  const body = rows.map((row) => html`<tr>${row.map((cell, column) => html`<td${align(column)}>${cell}</td>`)}</tr>\n`);
  return html`<div class="scroll"><table><thead><tr>${head}</tr></thead>\n<tbody>${body}</tbody></table></div>\n`;
}

export function legend(entries: ReadonlyArray<{ name: string; colour: string }>): Html {
  const items = entries.map(({ name, colour }) => html`<li><i style="background:${colour}"></i>${name}</li>`);
  return html`<ul class="legend">${items}</ul>\n`;
}
