import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import ts from 'typescript-eslint'

export default defineConfig(
  { ignores: ['dist', 'guestbook/public', 'src/*_pb.ts', 'eslint.config.js'] },
  js.configs.recommended,
  ts.configs.recommendedTypeChecked,
  { languageOptions: { parserOptions: { projectService: true } } },
  {
    rules: {
      // The test runner waits for its tests.
      '@typescript-eslint/no-floating-promises': ['error', { allowForKnownSafeCalls: [{ from: 'package', package: 'node:test', name: 'test' }] }]
    }
  },
  // The daemon's page is typed in JSDoc. tsc checks its types and names.
  { files: ['**/*.js'], extends: [ts.configs.disableTypeChecked], rules: { 'no-undef': 'off' } }
)
