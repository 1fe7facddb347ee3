import type {
  Entry,
  FileInfo,
  FileSystem,
  OpenFile,
  Upload,
  UploadOptions,
} from "../files/file_system.ts";

/** A tree that can always be read. What changes a quota's figures needs `charged`, which may refuse. */
export class DeferredFiles implements FileSystem {
  constructor(
    private readonly files: FileSystem,
    private readonly charged: () => Promise<FileSystem>,
  ) {}

  async reserved(name: string): Promise<FileSystem> {
    const charged = async (): Promise<FileSystem> => await (await this.charged()).reserved!(name);
    return new DeferredFiles(await this.files.reserved!(name), charged);
  }

  stat(path: string): Promise<FileInfo> {
    return this.files.stat(path);
  }

  list(path: string): AsyncIterable<Entry> {
    return this.files.list(path);
  }

  open(path: string): Promise<OpenFile> {
    return this.files.open(path);
  }

  makeDirectory(path: string): Promise<void> {
    return this.files.makeDirectory(path);
  }

  setModified(path: string, time: Date): Promise<void> {
    return this.files.setModified(path, time);
  }

  async remove(path: string): Promise<void> {
    await (await this.charged()).remove(path);
  }

  async rename(from: string, to: string): Promise<void> {
    await (await this.charged()).rename(from, to);
  }

  async upload(path: string, options?: UploadOptions): Promise<Upload> {
    return await (await this.charged()).upload(path, options);
  }
}
