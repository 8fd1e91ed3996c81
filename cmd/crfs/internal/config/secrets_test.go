package config

import (
	"errors"
	"strings"
	"testing"
)

func TestAPastedCredentialIsNotRepeated(t *testing.T) {
	for _, key := range []string{"aws_secret_access_key", "AWS_ACCESS_KEY_ID", "s3.secret_key", "applicationKey", "s3.credentials_file"} {
		if err := explainSyntax(key+" = hunter2", errors.New("bare")); strings.Contains(err.Error(), "hunter2") {
			t.Error(err)
		}
	}
}
