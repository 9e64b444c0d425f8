import { escapeUTF8 } from 'entities/escape';

/** Markup that `html` has built, and so will not escape again. */
export class Markup {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

type Interpolated = string | number | Markup | Interpolated[];

/** A template tag that escapes everything put into it. */
export function html(parts: TemplateStringsArray, ...values: Interpolated[]): Markup {
  return new Markup(String.raw({ raw: parts }, ...values.map(toText)));
}

function toText(value: Interpolated): string {
  if (Array.isArray(value)) return value.map(toText).join('');
  return value instanceof Markup ? value.text : escapeUTF8(String(value));
}
