import { createHmac, hash } from 'node:crypto';

export const DRAGONFLY_SECRET = 'example-secret';

export const joined = (steps) =>
  steps
    .flat()
    .map((item) =>
      typeof item === 'object'
        ? Object.entries(item ?? {})
            .sort()
            .flat()
            .join('')
        : item,
    )
    .join('');
export const shaOf = (steps) => createHmac('sha256', DRAGONFLY_SECRET).update(joined(steps)).digest('hex').slice(0, 16);
export const encoded = (steps, alphabet = 'base64url') => Buffer.from(JSON.stringify(steps)).toString(alphabet);
export const media = (...steps) => `/media/${encoded(steps)}?sha=${shaOf(steps)}`;
export const signatureOf = (steps) => hash('sha1', joined(steps));
