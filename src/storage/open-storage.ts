import { Folder } from './folder.ts';
import { S3Storage } from './s3-storage.ts';
import type { Storage } from './storage.ts';

function isBucket(location: string): boolean {
  return location.startsWith('s3://');
}

export function isFolder(location: string): boolean {
  return !location.includes('://');
}

export async function openStorage(location: string, deadlineMs: number): Promise<Storage> {
  return isBucket(location) ? S3Storage.open(location, deadlineMs) : new Folder(location, deadlineMs);
}
