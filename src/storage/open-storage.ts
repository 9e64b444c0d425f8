import { Folder } from './folder.ts';
import { S3Storage } from './s3-storage.ts';
import type { Storage } from './storage.ts';

export function isFolder(location: string): boolean {
  return !location.includes('://');
}

export async function openStorage(location: string, deadlineMs: number): Promise<Storage> {
  return location.startsWith('s3://') ? S3Storage.open(location, deadlineMs) : new Folder(location, deadlineMs);
}
