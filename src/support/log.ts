type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/** The part of pino's interface that Thumbwell uses. */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}

/** For mistakes in a site's set-up, which would otherwise show on every request or on none. `message` must be fixed text. */
export function warnOnceTo(log: Logger): LogMethod {
  const said = new Set<string>();
  return (fields, message) => {
    if (!said.has(message)) log.warn(fields, message);
    said.add(message);
  };
}
