{
  "version": 1,
  "measurement": "75d59f218e328cd512094fc0d4f1abdc07b310168feaa1ba9fe8e6d72a783535",
  "signatures": [
    {
      "key": "ed25519:O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik",
      "signature": "MI6fAN9HgbewDm8QcPhYqh5AF4ZD6DdHO97vuPBr0FwouIw56kR4s6fB12FKY6Tp+d4cZirqNoLQH/DhBUjMDg=="
    }
  ]
}
