export default {
  dialect: "postgresql",
  schema: "./schema.js",
  dbCredentials: { url: `postgres://127.0.0.1:${process.env.WRITE_PORT}/app` },
};
