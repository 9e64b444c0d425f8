import type { Reason } from '../job/job.ts';

interface Field<Value> {
  column: string;
  type: 'text' | 'int';
  /** Only carries the type. */
  value?: Value;
}

const text = <Value extends string = string, const Column extends string = string>(
  column: Column,
): Field<Value> & { column: Column } => ({ column, type: 'text' });
const int = <const Column extends string>(column: Column): Field<number> & { column: Column } => ({
  column,
  type: 'int',
});

/**
 * What an entry holds besides its name and its time of use. Each may be null. The entry's type, the table's type, the
 * statements and Memcached's values all follow from this list, so a new column is its migration and one line here.
 * Add it at the end, so that the nodes of two releases can share a Memcached. No text may hold a line break.
 */
const FIELDS = {
  contentType: text('content_type'),
  /** In bytes. */
  size: int('size'),
  width: int('width'),
  /** Of one frame. */
  height: int('height'),
  /** Which state of the source was rendered; see sources/version.ts. */
  sourceVersion: text('source_version'),
  sourceSize: int('source_size'),
  sourceWidth: int('source_width'),
  sourceHeight: int('source_height'),
  sourceFrames: int('source_frames'),
  /** Null for another program's file. */
  source: text('source'),
  /** For an in-place job whose source is better served as it is. Its file is then empty. */
  declined: text<Reason, 'declined'>('declined'),
  /** Of a placeholder only. */
  dataUrl: text('data_url'),
  /** The limit that a job was declined under: see `limitFor` in results/result.ts. */
  declinedUnder: int('declined_under'),
};

type FieldList = typeof FIELDS;
type ValueOf<Name extends keyof FieldList> = NonNullable<FieldList[Name]['value']> | null;

export type Fields = { [Name in keyof FieldList]: ValueOf<Name> };
export type Columns = { [Name in keyof FieldList as FieldList[Name]['column']]: ValueOf<Name> };
export type Selection = { [Name in keyof FieldList]: `${FieldList[Name]['column']} as ${Name}` }[keyof FieldList];

export const FIELD_LIST = Object.entries(FIELDS).map(([name, field]) => ({ ...field, name: name as keyof FieldList }));
