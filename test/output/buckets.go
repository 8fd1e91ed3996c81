package output

// Buckets counts the requests to buckets, and their bytes.
type Buckets struct {
	Requests int64 `json:"requests"`
	Gets     int64 `json:"get_requests"`
	Puts     int64 `json:"put_requests"`
	Lists    int64 `json:"list_requests"`
	Deletes  int64 `json:"delete_requests"`
	Retries  int64 `json:"retries"`
	Received int64 `json:"received_bytes"`
	Sent     int64 `json:"sent_bytes"`
}
