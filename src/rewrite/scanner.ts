import { Parser } from 'htmlparser2';

const OF_INTEREST = new Set(['img', 'source', 'link', 'video', 'meta', 'base']);
const START_OF_A_NAME = /<[a-z]{0,9}$/i;

/** Offsets count bytes from the start of the page. */
export interface Span {
  start: number;
  end: number;
}

/** `value` is as written, entities and all. The span covers it together with its quotes. */
export interface Attribute extends Span {
  value: string;
  quote: string;
}

export interface Tag extends Span {
  name: string;
  attributes: Map<string, Attribute>;
  isInPicture: boolean;
}

/** A stretch of the page that ends outside any tag that we might change. */
export interface Stretch {
  start: number;
  text: string;
  tags: Tag[];
}

/**
 * Finds the tags that can hold an image URL in a page that comes in pieces. The page is read as latin1: each byte
 * is then one character, whatever the real encoding, and is written back as it was.
 */
export class Scanner {
  readonly #parser: Parser;
  /** What has been read but not handed out, and where it starts. */
  #held = '';
  #heldStart = 0;
  #tags: Tag[] = [];
  #open: Tag | undefined;
  #depth = 0;
  #pictures = 0;
  /** The depth of the outermost open element with `data-thumbwell="off"`. */
  #offAt: number | undefined;

  constructor() {
    this.#parser = new Parser(
      {
        onopentagname: (name) => this.#onName(name),
        onattribute: (name, value, quote) => this.#onAttribute(name, value, quote ?? ''),
        onopentag: () => this.#onOpened(),
        onclosetag: (name) => this.#onClosed(name),
      },
      { decodeEntities: false },
    );
  }

  read(piece: string, isLast: boolean): Stretch {
    this.#held += piece;
    this.#parser.write(piece);

    const unfinished = START_OF_A_NAME.exec(this.#held.slice(-10))?.[0].length ?? 0;
    const length = isLast
      ? this.#held.length
      : this.#open
        ? this.#open.start - this.#heldStart
        : this.#held.length - unfinished;
    const stretch = { start: this.#heldStart, text: this.#held.slice(0, length), tags: this.#tags };
    this.#held = this.#held.slice(length);
    this.#heldStart += length;
    this.#tags = [];
    return stretch;
  }

  #onName(name: string): void {
    this.#depth += 1;
    if (name === 'picture') this.#pictures += 1;
    if (!OF_INTEREST.has(name)) return;
    const start = this.#heldStart + this.#held.lastIndexOf('<', this.#parser.endIndex - this.#heldStart - 1);
    this.#open = { name, start, end: start, attributes: new Map(), isInPicture: this.#pictures > 0 };
  }

  #onAttribute(name: string, value: string, quote: string): void {
    if (name === 'data-thumbwell' && value.toLowerCase() === 'off') this.#offAt ??= this.#depth;
    // Of an attribute that is written twice, browsers keep the first.
    if (!this.#open || this.#open.attributes.has(name)) return;
    const end = this.#parser.endIndex;
    this.#open.attributes.set(name, { value, quote, start: end - value.length - 2 * quote.length, end });
  }

  #onOpened(): void {
    if (!this.#open) return;
    this.#open.end = this.#parser.endIndex + 1;
    if (this.#offAt === undefined || this.#open.name === 'base') this.#tags.push(this.#open);
    this.#open = undefined;
  }

  #onClosed(name: string): void {
    if (this.#depth === this.#offAt) this.#offAt = undefined;
    if (name === 'picture') this.#pictures -= 1;
    this.#depth -= 1;
  }
}
