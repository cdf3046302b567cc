/** An S3 server on loopback with one bucket, as a process that a test can kill: `s3.js FOLDER PORT`. */

import S3rver from 's3rver'

const [directory, port] = process.argv.slice(2)
await new S3rver({
  directory,
  port,
  address: '127.0.0.1',
  silent: true,
  configureBuckets: [{ name: 'bucket' }],
}).run()
console.log('ready')
