// Names and values are bytes. Here they are strings with one character a byte,
// which compare and slice as the index does.

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** @type {(character: string, digits: number) => string} */
export const hex = (character, digits) => character.charCodeAt(0).toString(16).padStart(digits, "0");

/** @param {string} text */
export const fromText = (text) => Array.from(encoder.encode(text), (byte) => String.fromCharCode(byte)).join("");

/**
 * Reads a field that comes either as text or as base64.
 * @param {string | undefined} text
 * @param {string | undefined} base64
 */
export const fromJSON = (text, base64) => (base64 ? atob(base64) : fromText(text ?? ""));

/** @param {string} bytes */
export const toURL = (bytes) => bytes.replace(/[^\w.~/-]/g, (byte) => `%${hex(byte, 2)}`);

/** @param {string} text */
export const fromURL = (text) => fromText(text).replace(/%([\da-f]{2})/gi, (_, digits) => String.fromCharCode(parseInt(digits, 16)));

/** @param {string} bytes */
export const toArray = (bytes) => Uint8Array.from(bytes, (byte) => byte.charCodeAt(0));

/**
 * @param {string} bytes
 * @returns {string | null} null if they are not UTF-8
 */
export function decode(bytes) {
  try {
    return decoder.decode(toArray(bytes));
  } catch {
    return null;
  }
}

/**
 * Returns a name up to its last slash.
 * @param {string} name
 */
export const folderOf = (name) => name.slice(0, name.lastIndexOf("/") + 1);
