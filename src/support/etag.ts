/** Whether `If-None-Match` names this entity tag, by the weak comparison that RFC 9110 asks for. */
export function isMatched(ifNoneMatch: string | undefined, etag: string): boolean {
  return ifNoneMatch !== undefined && (ifNoneMatch === '*' || ifNoneMatch.includes(etag.replace('W/', '')));
}
