import { type Handler, Parser } from 'htmlparser2';

const OF_INTEREST = new Set(['img', 'source', 'link', 'video', 'meta', 'base']);
const START_OF_A_NAME = /<[a-z]{0,9}$/i;

const LONGEST_NAME = 10;
/** Browsers stop nesting at this depth too. */
const MAX_DEPTH = 512;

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

/** htmlparser2 takes time for each open element at every tag. So past a depth, elements are taken to be empty. */
class ShallowParser extends Parser {
  readonly #isTooDeep: () => boolean;
  #isFlattened = false;

  constructor(handler: Partial<Handler>, isTooDeep: () => boolean) {
    super(handler, { decodeEntities: false });
    this.#isTooDeep = isTooDeep;
  }

  override onopentagname(start: number, end: number): void {
    this.#isFlattened = this.#isTooDeep();
    super.onopentagname(start, end);
  }

  override onclosetag(start: number, end: number): void {
    this.#isFlattened = false;
    super.onclosetag(start, end);
  }

  protected override isVoidElement(name: string): boolean {
    return this.#isFlattened || super.isVoidElement(name);
  }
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
  /** The tail of `#held`. Searching all of it would join its pieces again for each one that is read. */
  #recent = '';
  #tags: Tag[] = [];
  #open: Tag | undefined;
  #depth = 0;
  #pictures = 0;
  /** The depth of the outermost open element with `data-thumbwell="off"`. */
  #offAt: number | undefined;

  constructor() {
    this.#parser = new ShallowParser(
      {
        onopentagname: (name) => this.#onName(name),
        onattribute: (name, value, quote) => this.#onAttribute(name, value, quote ?? ''),
        onopentag: () => this.#onOpened(),
        onclosetag: (name) => this.#onClosed(name),
      },
      () => this.#depth >= MAX_DEPTH,
    );
  }

  read(piece: string): void {
    this.#held += piece;
    this.#recent = this.#recent.slice(-LONGEST_NAME) + piece;
    this.#parser.write(piece);
  }

  /** Hands out what has been read, up to a tag that is unfinished. */
  take(isLast: boolean): Stretch {
    const unfinished = START_OF_A_NAME.exec(this.#held.slice(-LONGEST_NAME))?.[0].length ?? 0;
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
    const recentStart = this.#heldStart + this.#held.length - this.#recent.length;
    const start = recentStart + this.#recent.lastIndexOf('<', this.#parser.endIndex - recentStart - 1);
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
    // Where an element this deep ends is not known, so the rest of the page stays off.
    if (this.#depth === this.#offAt && this.#depth <= MAX_DEPTH) this.#offAt = undefined;
    if (name === 'picture') this.#pictures -= 1;
    this.#depth -= 1;
  }
}
