// Names and values are bytes. Here they are strings with one character a byte,
// which compare and slice as the index does.

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

// What cannot be seen, or would reorder the text around it.
const hidden = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/** @type {(character: string, digits: number) => string} */
const hex = (character, digits) => character.charCodeAt(0).toString(16).padStart(digits, "0");

/** @param {string} character */
const escape = (character) => (character <= "\xff" ? `\\x${hex(character, 2)}` : `\\u${hex(character, 4)}`);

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
function decode(bytes) {
  try {
    return decoder.decode(toArray(bytes));
  } catch {
    return null;
  }
}

/**
 * Returns text for one line, with all that is hidden spelled out.
 * @param {string} bytes
 */
export const toText = (bytes) => (decode(bytes) ?? bytes.replace(/[\x80-\xff]/g, escape)).replace(hidden, escape);

/**
 * Returns the exact text, or null if it cannot be shown as it is. Tabs and line ends can.
 * @param {string} bytes
 */
export function toExactText(bytes) {
  const text = decode(bytes);
  return text?.replace(/\t|\r?\n/g, "").search(hidden) === -1 ? text : null;
}

/**
 * Returns a name up to its last slash.
 * @param {string} name
 */
export const folderOf = (name) => name.slice(0, name.lastIndexOf("/") + 1);
