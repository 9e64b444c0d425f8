import { type Handler, Parser } from 'htmlparser2';

const MAX_PIECES = 64;

interface Listener extends Partial<Handler> {
  isTooDeep(): boolean;
  /** In place of `onopentag`, for which the parser would gather every tag's attributes. `end` is just past the `>`. */
  onopened(end: number): void;
}

/** htmlparser2, kept to time that is linear in the page's size. */
export class ShallowParser extends Parser {
  readonly #listener: Listener;
  #isFlattened = false;

  constructor(listener: Listener) {
    super(listener, { decodeEntities: false });
    this.#listener = listener;
  }

  /** It keeps the pieces of an unfinished comment or name in a list, and takes quadratic time to empty a long one. */
  override write(piece: string): void {
    super.write(piece);
    const pieces: string[] = Reflect.get(this, 'buffers');
    if (pieces.length > MAX_PIECES) pieces.push(pieces.splice(0).reduce((all, next) => all + next));
  }

  /** It takes time for each open element at every tag. So past a depth, elements are taken to be empty. */
  override onopentagname(start: number, end: number): void {
    this.#isFlattened = this.#listener.isTooDeep();
    super.onopentagname(start, end);
  }

  override onopentagend(end: number): void {
    this.#listener.onopened(end + 1);
    super.onopentagend(end);
  }

  override onselfclosingtag(end: number): void {
    this.#listener.onopened(end + 1);
    super.onselfclosingtag(end);
  }

  override onclosetag(start: number, end: number): void {
    this.#isFlattened = false;
    super.onclosetag(start, end);
  }

  protected override isVoidElement(name: string): boolean {
    return this.#isFlattened || super.isVoidElement(name);
  }
}
